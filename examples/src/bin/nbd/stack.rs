//! The command line, and the drivers that it asks for: store, disk, filter and front end.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Parser};
use udi_channels::Wait;
use udi_examples::file_disk::FileDisk;
use udi_examples::filter::Filter;
use udi_examples::keeper::Keeper;
use udi_examples::service;
use udi_metalangs::agent::{Agent, Failure, Placement, Registration};

use crate::front_end::FrontEnd;
use crate::listener::Listener;
use crate::size::parse_size;
use crate::store::{open_image, open_memory};

/// Serves a RAM disk or an image over NBD on a Unix socket, until Ctrl-C.
#[derive(Parser)]
#[command(name = "nbd", version, group(ArgGroup::new("disk").required(true)))]
pub(crate) struct Arguments {
    /// The Unix socket to listen on
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// Serve a RAM disk of this size, as in 512M, 1.5GiB or 1GB
    #[arg(long, group = "disk", value_parser = parse_size)]
    size: Option<u64>,
    /// Serve this raw image or block device
    #[arg(long, group = "disk", value_name = "IMAGE")]
    file: Option<PathBuf>,
    /// Refuse writes, and share the image with other programs that only read it
    #[arg(long)]
    read_only: bool,
    /// Run the disk driver in a child process, and restart it if it dies
    #[arg(long)]
    isolate: bool,
    /// Also restart it if it gives no sign of life for this long, which must exceed the slowest flush
    #[arg(long, requires = "isolate", value_name = "SECONDS", value_parser = parse_seconds)]
    heartbeat: Option<Duration>,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let (number, scale) = text.strip_suffix("ms").map_or((text.trim_end_matches('s'), 1.0), |number| (number, 1e-3));
    let seconds = number.parse().ok().and_then(|number: f64| Duration::try_from_secs_f64(number * scale).ok());
    seconds.filter(|seconds| !seconds.is_zero()).ok_or("expected a number of seconds above 0")
}

pub(crate) fn run(Arguments { socket, size, file, read_only, isolate, heartbeat }: Arguments) -> Result<(), Failure> {
    // Memory never keeps a thread waiting, so one thread runs that whole stack, on direct calls.
    let (disk_place, filter_place) = match (isolate, &file) {
        (true, _) => (Placement::Process, Placement::Thread),
        (false, Some(_)) => (Placement::Thread, Placement::Thread),
        (false, None) => (Placement::Parent, Placement::Parent),
    };
    let ready = format!("listening on {}", socket.display());
    let store = Registration::new("store", move |_| {
        let file = match &file {
            Some(path) => {
                open_image(path, read_only).map_err(|error| format!("cannot serve {}: {error}", path.display()))?
            }
            None => open_memory(size.unwrap_or_default())?,
        };
        Ok(Keeper::new(file, "file"))
    });
    let mut disk = Registration::new("disk", |_| Ok(FileDisk::default())).matches("class", "file");
    if let Some(limit) = heartbeat {
        disk = disk.heartbeat(limit);
    }
    let filter = Registration::new("filter", |_| Ok(Filter::default())).matches("class", "disk");
    let front_end = Registration::new("nbd", move |_| {
        let listener = Listener::bind(&socket);
        let listener = listener.map_err(|error| format!("cannot listen on {}: {error}", socket.display()))?;
        Ok(FrontEnd::new(listener, read_only))
    });
    let drivers = [
        store,
        disk.placement(disk_place).restarts(service::RESTARTS),
        filter.placement(filter_place),
        front_end.matches("class", "volume").placement(Placement::Parent),
    ];
    // The clients are on this machine, and need the processor time that spinning would take.
    let agent = drivers.into_iter().map(|driver| driver.wait(Wait::Sleep)).fold(Agent::new(), Agent::register);
    service::run(agent, "store", ready)
}
