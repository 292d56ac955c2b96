//! One request at a time, in one process.

use std::hint::{black_box, spin_loop};
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Context, Waker};

use udi_channels::{Config, Wait, channel, channel_with, runtime};

use crate::harness::{both, time_each, total};
use crate::protocol::{self, Bench, BenchSender, Words, answer, check, words};

const CALLS: u64 = 1 << 16;
const DIRECT_CALLS: u64 = 1 << 19;

pub(super) fn call_each(client: &BenchSender, calls: u64) -> f64 {
    time_each(calls, |number| check(number, &client.echo(words(number)).wait().unwrap()))
}

/// One of the region's `channels` is used, and the others are idle.
pub(super) fn ours(wait: Wait, channels: usize) -> f64 {
    let (client, server) = channel_with::<Bench>(Config::new().wait(wait)).unwrap();
    let region = protocol::region(server, wait);
    let add = |_| {
        let (client, server) = channel_with::<Bench>(Config::new().capacity(1024)).unwrap();
        region.local().serve(server);
        client
    };
    let idle: Vec<_> = (1..channels).map(add).collect();
    both(move || (call_each(&client, CALLS), drop(idle)).0, || runtime::block_on(region).unwrap()).0
}

/// One cache line, kept apart from the next pair. Its last word changes each time, and so is the flag.
#[derive(Default)]
#[repr(align(128))]
struct Line([AtomicU64; 8]);

impl Line {
    #[inline(always)]
    fn write(&self, words: Words) {
        self.0[..7].iter().zip(words).for_each(|(place, word)| place.store(word, Relaxed));
        self.0[7].store(words[7], Release);
    }

    #[inline(always)]
    fn read(&self, last: u64) -> Words {
        while self.0[7].load(Acquire) != last {
            spin_loop();
        }
        std::array::from_fn(|index| self.0[index].load(Relaxed))
    }
}

pub(super) fn floor() -> f64 {
    let [there, back] = &*Box::<[Line; 2]>::default();
    let call = |number| {
        there.write(words(number));
        check(number, &back.read(number + 8));
    };
    both(|| time_each(CALLS, call), || (0..total(CALLS)).for_each(|number| back.write(answer(&there.read(number + 7)))))
        .0
}

pub(super) fn direct() -> f64 {
    let (client, server) = channel::<Bench>();
    let mut region = pin!(protocol::region(server, Wait::Sleep));
    assert!(region.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    let time = call_each(&client, DIRECT_CALLS);
    assert!(client.channel().stats().direct >= total(DIRECT_CALLS));
    time
}

trait Echo {
    fn echo(&mut self, words: Words) -> Words;
}

impl Echo for protocol::Server {
    fn echo(&mut self, words: Words) -> Words {
        answer(&words)
    }
}

pub(super) fn dyn_call() -> f64 {
    let mut server: Box<dyn Echo> = black_box(Box::new(protocol::Server::default()));
    time_each(DIRECT_CALLS, |number| check(number, &server.echo(words(number))))
}
