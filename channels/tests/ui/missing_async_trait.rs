use udi_channels::{Local, metalanguage};

#[metalanguage]
pub trait Echo {
    fn echo(number: u32) -> u32;
}

struct Server;

impl AsyncEchoHandler for Server {
    async fn echo(_: Local<Self>, number: u32) -> u32 {
        number
    }
}

fn main() {}
