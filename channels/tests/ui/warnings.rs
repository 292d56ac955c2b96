#![deny(deprecated)]

use udi_channels::{channel, metalanguage};

#[metalanguage]
pub trait Queue {
    fn recv() -> u32;
    #[allow(deprecated)]
    fn sender() -> String;
    #[deprecated = "use `recv`"]
    fn pop() -> u32;
}

fn main() {
    let (client, _server) = channel::<Queue>();
    let _ = client.pop();
}
