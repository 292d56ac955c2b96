//! The library as its users see it, within one process.

#![allow(missing_docs)]

/// Makes a test of each function for each transport.
#[cfg(udi_linux)]
macro_rules! on_transports {
    ($($test:ident)*) => {
        on_transports!(@one threads, Threads, $($test)*);
        on_transports!(@one trusted, Trusted, $($test)*);
        on_transports!(@one untrusted, Untrusted(true, true), $($test)*);
        on_transports!(@one link, Link, $($test)*);
        on_transports!(@one powerpc, Foreign(udi_channels::Abi::POWERPC), $($test)*);
    };
    (@one $module:ident, $transport:expr, $($test:ident)*) => {
        mod $module {
            use crate::transports::Transport::*;
            $(#[test] fn $test() { super::$test($transport) })*
        }
    };
}

mod allocation;
mod archives;
mod bad_frames;
mod buffers;
mod cancellation;
#[cfg(udi_linux)]
mod deadlines;
mod direct;
#[cfg(udi_linux)]
mod draining;
mod errors;
#[cfg(udi_linux)]
mod everyday_types;
mod executors;
mod flow;
#[cfg(udi_linux)]
mod foreign_abi;
#[cfg(udi_linux)]
mod large_calls;
mod life;
#[cfg(udi_linux)]
mod links;
#[cfg(udi_linux)]
mod listeners;
#[cfg(udi_linux)]
mod mappings;
#[cfg(udi_linux)]
mod odd_values;
#[cfg(udi_linux)]
mod passed_ends;
#[cfg(udi_linux)]
mod paths;
#[cfg(udi_linux)]
mod reconnecting;
mod regions;
#[cfg(udi_linux)]
mod servers;
mod slots;
mod store;
#[cfg(udi_linux)]
mod stream_limits;
#[cfg(udi_linux)]
mod streams;
mod tap;
#[cfg(udi_linux)]
mod tasks;
#[cfg(all(udi_linux, feature = "tls"))]
mod tls;
#[cfg(udi_linux)]
mod transports;
mod types;
#[cfg(udi_linux)]
mod versions;
#[cfg(udi_linux)]
mod waking;
mod work;

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use proptest::test_runner::{Config, RngSeed};

/// Longer than anything should take, so that a hang fails its test.
const LONG: Duration = Duration::from_secs(60);
const SHORT: Duration = Duration::from_millis(20);

fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < LONG, "the condition never came true");
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
