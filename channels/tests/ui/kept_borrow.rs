use udi_channels::{channel, metalanguage};

#[metalanguage]
pub trait Log {
    fn line(text: &str);
}

struct Hoarder(&'static str);

impl LogHandler for Hoarder {
    fn line(&mut self, text: &str) {
        self.0 = text;
    }
}

fn main() {
    let (_client, mut server) = channel::<Log>();
    let mut kept = "";
    let _ = server.recv(|LogCall::Line { text }| kept = text).wait();
    println!("{kept}");
}
