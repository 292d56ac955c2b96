//! What the fuzz targets share. From the repository's root:
//!
//! ```text
//! export RUSTC_BOOTSTRAP=1 # or use a nightly toolchain
//! cargo run --manifest-path fuzz/Cargo.toml --example seed
//! cargo fuzz run --dev link -- -max_total_time=600
//! ```

#[path = "../../metalangs/tests/frames_every/mod.rs"]
pub mod every;

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use udi_channels::handshake::Hello;
use udi_channels::template::MetaInfo;
use udi_channels::{Abi, OpsVector};

/// The ABIs, in the order in which an input's first byte picks them.
pub const ABIS: [Abi; 4] = [Abi::X86_64, Abi::I686, Abi::POWERPC, Abi::S390X];
/// The capacity of the channels under test.
pub const CAPACITY: usize = 4096;

/// The metalanguage with every field type, and then the standard ones.
pub fn metalanguages() -> Vec<&'static MetaInfo> {
    [every::Server::meta_info()].into_iter().chain(udi_metalangs::all()).collect()
}

/// The bit of an input's first byte that gives a link's peer the extensions to format version 1.
pub const EXTENDED: u8 = 16;

/// The hello of a client that does not convert, so that the link uses its ABI.
pub fn client_hello(abi: Abi, is_extended: bool) -> Vec<u8> {
    let mut hello = Hello::new(every::Client::meta_info(), every::Client::OPS_NUM).unwrap();
    (hello.abi, hello.capacity, hello.max_in_flight, hello.max_buffer) = (abi, CAPACITY as u32, 4, 1024);
    hello.flags = if is_extended { 2 } else { 0 };
    hello.to_bytes()
}

/// Polls once, with a waker that does nothing.
pub fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}
