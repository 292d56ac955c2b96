use udi_channels::{channel, metalanguage};

#[metalanguage]
pub trait Log {
    fn line(text: &str);
}

fn main() {
    let (_client, server) = channel::<Log>();
    server.line("backwards");
}
