use udi_channels::{Region, channel, metalanguage};

#[metalanguage]
pub trait Clock {
    fn set(number: u32, time: std::time::Instant) -> u32;
}

struct Server;

impl ClockHandler for Server {
    fn set(&mut self, number: u32, _: std::time::Instant) -> u32 {
        number
    }
}

fn main() {
    let (client, server) = channel::<Clock>();
    Region::new(Server).serve(server).spawn();
    client.set(1, std::time::Instant::now()).wait().unwrap();
}
