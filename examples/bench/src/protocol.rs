//! The work that every contender does: write each payload byte, read each, and check the sum.

use udi_channels::{Buf, End, Region, Wait, metalanguage, runtime};

pub(crate) type Words = [u64; 8];
pub(crate) const BLOCK: usize = 4096;
/// The ring memory of each contender, in each direction. It is this library's default.
pub(crate) const RING: usize = 64 << 10;

#[inline(always)]
pub(crate) fn words(number: u64) -> Words {
    std::array::from_fn(|index| number + index as u64)
}

#[inline(always)]
pub(crate) fn sum_words(words: &Words) -> u64 {
    words.iter().sum()
}

/// A reply that depends on all of its request.
#[inline(always)]
pub(crate) fn answer(request: &Words) -> Words {
    request.map(|word| word + 1)
}

/// Reads the whole reply to call `number`.
#[inline(always)]
pub(crate) fn check(number: u64, reply: &Words) {
    assert!(sum_words(reply) == 8 * number + 36);
}

/// The sum of `words(n)` for each `n` below `count`.
pub(crate) fn sum_of_words(count: u64) -> u64 {
    4 * count * (count - 1) + 28 * count
}

/// `bytes` is a whole number of words long.
#[inline(always)]
pub(crate) fn fill(bytes: &mut [u8], number: u64) {
    bytes.as_chunks_mut().0.fill(number.to_ne_bytes());
}

#[inline(always)]
pub(crate) fn sum_bytes(bytes: &[u8]) -> u64 {
    bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).sum()
}

/// The sum of `count` filled objects whose lengths `len` gives.
pub(crate) fn sum_of_bytes(count: u64, len: impl Fn(u64) -> usize) -> u64 {
    (0..count).map(|number| number * len(number) as u64 / 8).sum()
}

#[metalanguage]
pub(crate) trait Bench {
    fn push(words: [u64; 8]);
    fn block(bytes: &[u8]);
    fn echo(words: [u64; 8]) -> [u64; 8];
    fn bounce(buf: Buf) -> Buf;
    fn total() -> u64;
}

#[derive(Default)]
pub(crate) struct Server(u64);

impl BenchHandler for Server {
    fn push(&mut self, words: Words) {
        self.0 += sum_words(&words);
    }

    fn block(&mut self, bytes: &[u8]) {
        self.0 += sum_bytes(bytes);
    }

    fn echo(&mut self, words: Words) -> Words {
        answer(&words)
    }

    fn bounce(&mut self, buf: Buf) -> Buf {
        buf
    }

    fn total(&mut self) -> u64 {
        self.0
    }
}

pub(crate) fn region(end: End<BenchServer>, wait: Wait) -> Region<Server> {
    Region::new(Server::default()).wait(wait).serve(end)
}

/// Serves on this thread until the client has gone.
pub(crate) fn serve(end: End<BenchServer>, wait: Wait) {
    runtime::block_on(region(end, wait)).expect("the server has failed");
}
