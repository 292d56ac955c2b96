//! One-way latency at a fixed offered rate. Each call is timed from when it was due, so a stall
//! counts against every call that it delays.

use std::hint::spin_loop;
use std::time::Instant;

use udi_channels::{Config, Wait, channel_with};

use crate::harness::{both, quartiles};
use crate::protocol::{Bench, BenchCall, RING, Words, sum_words, words};

const ROUNDS: usize = 9;
/// The length of a round, in nanoseconds.
const ROUND: u64 = 200_000_000;

/// Gives p50, p99 and p99.9 in nanoseconds. Each payload is made from the time at which it is due.
fn measure(rate: u64, mut send: impl FnMut(Words), mut receive: impl FnMut() -> Words + Send) -> [f64; 3] {
    let (gap, start) = (1_000_000_000 / rate, Instant::now());
    let (calls, now) = (ROUND / gap, || start.elapsed().as_nanos() as u64);
    // The first calls wait for the other thread to start, and are left out.
    let (warm, mut delays) = (calls / 8, vec![u64::MAX; (calls + calls / 8) as usize]);
    let offer = || {
        for due in (0..warm + calls).map(|number| number * gap) {
            while now() < due {
                spin_loop();
            }
            send(words(due));
        }
    };
    both(offer, || {
        for delay in &mut delays {
            let due = (sum_words(&receive()) - 28) / 8;
            *delay = now() - due;
        }
    });
    let delays = &mut delays[warm as usize..];
    delays.sort_unstable();
    [500, 990, 999].map(|rank| delays[delays.len() * rank / 1000] as f64)
}

fn ours(rate: u64, wait: Wait) -> [f64; 3] {
    let (client, mut server) = channel_with::<Bench>(Config::new().wait(wait)).unwrap();
    let take = |call: BenchCall<'_>| if let BenchCall::Push { words } = call { words } else { unreachable!() };
    measure(rate, |words| client.push(words).wait().unwrap(), move || server.recv(take).wait().unwrap())
}

fn rtrb(rate: u64) -> [f64; 3] {
    let (mut tx, mut rx) = rtrb::RingBuffer::new(RING / 64);
    let send = move |words| {
        while tx.push(words).is_err() {
            spin_loop();
        }
    };
    measure(rate, send, move || {
        std::iter::repeat_with(|| rx.pop().inspect_err(|_| spin_loop())).find_map(Result::ok).unwrap()
    })
}

fn crossbeam(rate: u64) -> [f64; 3] {
    let (tx, rx) = crossbeam_channel::bounded(RING / 72);
    measure(rate, move |words| tx.send(words).unwrap(), move || rx.recv().unwrap())
}

pub(crate) fn report() {
    type Contender = (&'static str, fn(u64) -> [f64; 3]);
    let contenders: [Contender; 4] = [
        ("ours", |rate| ours(rate, Wait::Adaptive)),
        ("ours, polling", |rate| ours(rate, Wait::Poll)),
        ("rtrb, polling", rtrb),
        ("crossbeam", crossbeam),
    ];
    println!("{:>10} {:<16} {:>9} {:>9} {:>9}", "calls/s", "contender", "p50 ns", "p99 ns", "p99.9 ns");
    for rate in [100_000, 1_000_000] {
        let rounds: Vec<_> = (0..ROUNDS).map(|_| contenders.map(|(_, run)| run(rate))).collect();
        for (index, (name, _)) in contenders.iter().enumerate() {
            let [p50, p99, p999] = [0, 1, 2].map(|rank| quartiles(rounds.iter().map(|round| round[index][rank]))[1]);
            println!("{rate:>10} {name:<16} {p50:>9.0} {p99:>9.0} {p999:>9.0}");
        }
    }
}
