//! One-way calls between two threads.

use std::hint::spin_loop;

use udi_channels::runtime::block_on;
use udi_channels::{Streaming, Wait, channel};

use crate::harness::{both, time_each, time_range, total};
use crate::protocol::{
    self, BLOCK, Bench, BenchSender, RING, Words, fill, sum_bytes, sum_of_bytes, sum_of_words, sum_words, words,
};

pub(super) const CALLS: u64 = 1 << 19;
pub(super) const BLOCKS: u64 = 1 << 15;
const BATCH: u64 = 32;

/// Sizes from 16 bytes to 16 KiB, each power of two as often as the next, in a scattered order.
pub(super) fn mixed(number: u64) -> usize {
    16 << ((number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % 11)
}

fn ours(run: impl FnOnce(&BenchSender) -> f64) -> f64 {
    let (client, server) = channel::<Bench>();
    both(move || run(&client), || protocol::serve(server, Wait::Adaptive)).0
}

pub(super) fn send_words(client: &BenchSender) -> f64 {
    let time = time_each(CALLS, |number| client.push(words(number)).wait().unwrap());
    assert_eq!(client.total().wait().unwrap(), sum_of_words(total(CALLS)));
    time
}

pub(super) fn send_blocks(client: &BenchSender, len: impl Fn(u64) -> usize) -> f64 {
    let time = time_each(BLOCKS, |number| client.block_with(len(number), |bytes| fill(bytes, number)).wait().unwrap());
    assert_eq!(client.total().wait().unwrap(), sum_of_bytes(total(BLOCKS), len));
    time
}

pub(super) fn ours_64() -> f64 {
    ours(send_words)
}

/// The same words as the items of a stream, between two threads that block.
pub(super) fn ours_items() -> f64 {
    let (mut sender, mut items) = Streaming::<Words>::channel();
    peer(
        CALLS,
        sum_of_words(total(CALLS)),
        move |number| sender.send(words(number)).wait().unwrap(),
        move || items.read(|words| sum_words(&words)).wait().unwrap().unwrap(),
    )
}

/// And to a task.
pub(super) fn ours_items_async() -> f64 {
    let (mut sender, mut items) = Streaming::<Words>::channel();
    let send = move || {
        let time = time_each(CALLS, |number| sender.send(words(number)).wait().unwrap());
        sender.finish().unwrap();
        time
    };
    let receive = async move {
        let mut sum = 0;
        while let Some(words) = items.recv().await.unwrap() {
            sum += sum_words(&words);
        }
        sum
    };
    let (time, sum) = both(send, || block_on(receive));
    assert_eq!(sum, sum_of_words(total(CALLS)));
    time
}

pub(super) fn ours_4k() -> f64 {
    ours(|client| send_blocks(client, |_| BLOCK))
}

pub(super) fn ours_mixed() -> f64 {
    ours(|client| send_blocks(client, mixed))
}

pub(super) fn ours_batched() -> f64 {
    ours(|client| {
        let batch = |first| {
            client
                .as_ref()
                .batch(|| (first..first + BATCH).for_each(|number| client.push(words(number)).wait().unwrap()))
        };
        let time = time_range(CALLS, |range| range.step_by(BATCH as usize).for_each(batch));
        assert_eq!(client.total().wait().unwrap(), sum_of_words(total(CALLS)));
        time
    })
}

/// Times `send` while the other thread adds up what `receive` gives.
fn peer(calls: u64, expected: u64, send: impl FnMut(u64), mut receive: impl FnMut() -> u64 + Send) -> f64 {
    let (time, sum) = both(move || time_each(calls, send), move || (0..total(calls)).map(|_| receive()).sum::<u64>());
    assert_eq!(sum, expected);
    time
}

#[inline(always)]
fn retry<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> T {
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(_) => spin_loop(),
        }
    }
}

#[inline(always)]
fn spin_while(mut holds: impl FnMut() -> bool) {
    while holds() {
        spin_loop();
    }
}

pub(super) fn rtrb_64() -> f64 {
    let (mut tx, mut rx) = rtrb::RingBuffer::<Words>::new(RING / 64);
    peer(
        CALLS,
        sum_of_words(total(CALLS)),
        move |number| retry(|| tx.push(words(number))),
        move || sum_words(&retry(|| rx.pop())),
    )
}

pub(super) fn crossbeam_64() -> f64 {
    // A slot has an 8-byte stamp.
    let (tx, rx) = crossbeam_channel::bounded::<Words>(RING / 72);
    peer(
        CALLS,
        sum_of_words(total(CALLS)),
        move |number| tx.send(words(number)).unwrap(),
        move || sum_words(&rx.recv().unwrap()),
    )
}

pub(super) fn crossfire_64() -> f64 {
    let (tx, rx) = crossfire::spsc::bounded_blocking::<Words>(RING / 64);
    peer(
        CALLS,
        sum_of_words(total(CALLS)),
        move |number| tx.send(words(number)).unwrap(),
        move || sum_words(&rx.recv().unwrap()),
    )
}

pub(super) fn rtrb_4k() -> f64 {
    let (mut tx, mut rx) = rtrb::RingBuffer::<[u8; BLOCK]>::new(RING / BLOCK);
    let send = move |number| {
        let mut block = [0; BLOCK];
        fill(&mut block, number);
        spin_while(|| tx.is_full());
        tx.push(block).unwrap();
    };
    peer(BLOCKS, sum_of_bytes(total(BLOCKS), |_| BLOCK), send, move || sum_bytes(&retry(|| rx.pop())))
}

pub(super) fn rtrb_chunks() -> f64 {
    let (mut tx, mut rx) = rtrb::RingBuffer::<Words>::new(RING / 64);
    let mut batch = move |first: u64| {
        retry(|| {
            tx.write_chunk_uninit(BATCH as usize)
                .map(|chunk| assert_eq!(chunk.fill_from_iter((first..).map(words)), BATCH as usize))
        })
    };
    let receive = move || {
        let (mut sum, mut left) = (0, total(CALLS) as usize);
        while left > 0 {
            spin_while(|| rx.is_empty());
            let chunk = rx.read_chunk(rx.slots()).unwrap();
            sum += <[_; 2]>::from(chunk.as_slices()).into_iter().flatten().map(sum_words).sum::<u64>();
            left -= chunk.len();
            chunk.commit_all();
        }
        sum
    };
    let (time, sum) =
        both(move || time_range(CALLS, |range| range.step_by(BATCH as usize).for_each(&mut batch)), receive);
    assert_eq!(sum, sum_of_words(total(CALLS)));
    time
}

/// A ring of words in which each message is its length and then its contents, written and read in place.
pub(super) fn rtrb_bytes(calls: u64, len: fn(u64) -> usize) -> f64 {
    let (mut tx, mut rx) = rtrb::RingBuffer::<u64>::new(RING / 8);
    let send = move |number| {
        let count = len(number) / 8;
        retry(|| {
            tx.write_chunk(1 + count).map(|mut chunk| {
                let (first, second) = chunk.as_mut_slices();
                first.fill(number);
                second.fill(number);
                first[0] = count as u64;
                chunk.commit_all();
            })
        });
    };
    let receive = move || {
        let count = retry(|| rx.peek().copied());
        let chunk = rx.read_chunk(1 + count as usize).unwrap();
        let sum = <[_; 2]>::from(chunk.as_slices()).map(|words| words.iter().sum::<u64>());
        chunk.commit_all();
        sum[0] + sum[1] - count
    };
    peer(calls, sum_of_bytes(total(calls), len), send, receive)
}

pub(super) fn crossbeam_mixed() -> f64 {
    // The mean message is about 3 KiB, so this many hold about as much as a ring.
    let (tx, rx) = crossbeam_channel::bounded::<Vec<u64>>(22);
    let send = move |number| tx.send(vec![number; mixed(number) / 8]).unwrap();
    peer(BLOCKS, sum_of_bytes(total(BLOCKS), mixed), send, move || rx.recv().unwrap().iter().sum())
}
