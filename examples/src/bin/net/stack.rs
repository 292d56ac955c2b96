//! The command line, and the drivers that it asks for: tun, tap and ip.

use std::net::Ipv4Addr;

use clap::Parser;
use smoltcp::wire::Ipv4Cidr;
use udi_channels::Wait;
use udi_examples::keeper::Keeper;
use udi_examples::service;
use udi_metalangs::agent::{Agent, Failure, Placement, Registration};

use crate::ip::Ip;
use crate::tap::Tap;
use crate::tun;

/// Answers pings and echoes TCP on port 7, behind a TAP interface, until Ctrl-C.
#[derive(Parser)]
#[command(name = "net", version)]
pub(crate) struct Arguments {
    /// The TAP interface, which is made if it does not exist
    #[arg(long, value_name = "NAME", value_parser = tun::parse_name)]
    tap: String,
    /// This stack's own IPv4 address, as in 10.0.0.2/24; the kernel's side needs another
    #[arg(long, value_name = "CIDR", value_parser = parse_address)]
    address: Ipv4Cidr,
    /// Run the TAP driver in a child process, and restart it if it dies
    #[arg(long)]
    isolate: bool,
}

fn parse_address(text: &str) -> Result<Ipv4Cidr, &'static str> {
    let parts = text.split_once('/').and_then(|(address, prefix)| address.parse().ok().zip(prefix.parse().ok()));
    let Some::<(Ipv4Addr, u8)>((address, prefix @ ..=32)) = parts else {
        return Err("expected an IPv4 address and a prefix length of up to 32, as in 10.0.0.2/24");
    };
    let cidr = Ipv4Cidr::new(address, prefix);
    if address.is_unspecified() || address.is_multicast() || address.is_broadcast() || cidr.broadcast() == Some(address)
    {
        return Err("a host cannot have an unspecified, multicast or broadcast address");
    }
    Ok(cidr)
}

pub(crate) fn run(Arguments { tap: name, address, isolate }: Arguments) -> Result<(), Failure> {
    let ready = format!("{} answers pings and echoes TCP on port 7, behind {name}", address.address());
    // Locally administered, and the same at each start, so that the kernel's ARP entry stays true.
    let [a, b, c, d] = address.address().octets();
    let tap = Registration::new("tap", move |instance| Ok(Tap::new([2, 0, a, b, c, d], instance.hotplug())));
    let drivers = [
        Registration::new("tun", move |_| Ok(Keeper::new(tun::open(&name)?, "tap"))),
        tap.matches("class", "tap")
            .placement(if isolate { Placement::Process } else { Placement::Parent })
            .restarts(service::RESTARTS),
        Registration::new("ip", move |_| Ok(Ip::new(address))).matches("class", "nic").placement(Placement::Parent),
    ];
    let agent = drivers.into_iter().map(|driver| driver.wait(Wait::Sleep)).fold(Agent::new(), Agent::register);
    service::run(agent, "tun", ready)
}
