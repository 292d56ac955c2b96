//! How the time and memory of one call grow with its size, once it no longer fits the ring.

use std::net::Ipv4Addr;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use futures::future::try_join;
use udi_channels::runtime::block_on;
use udi_channels::{End, Region, channel, metalanguage, network, process};

use crate::harness::quartiles;
use crate::heap;

/// With its pointer, length and padding, a key takes 40 bytes of a frame.
const KEY: &str = "a key of twenty-eight bytes.";
const BYTES_PER_KEY: usize = 40;
const SIZES: [usize; 4] = [100_000, 1_000_000, 10_000_000, 50_000_000];

#[metalanguage]
trait Sizes {
    fn sum(bytes: &[u8]) -> u64;
    fn keys(count: usize) -> Vec<String>;
}

struct Server;

impl SizesHandler for Server {
    fn sum(&mut self, bytes: &[u8]) -> u64 {
        bytes.iter().map(|byte| u64::from(*byte)).sum()
    }

    fn keys(&mut self, count: usize) -> Vec<String> {
        vec![KEY.into(); count]
    }
}

type Ends = (End<Sizes>, End<SizesServer>);

/// Both sides are in this process, so that the heap of both is counted.
fn shared_memory() -> Ends {
    let (near, far) = UnixStream::pair().unwrap();
    block_on(try_join(process::adopt(near), process::adopt(far))).unwrap()
}

fn tcp() -> Ends {
    let options = network::Options::new();
    let mut listener = options.listen_tcp((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let connect = options.connect_tcp(listener.local_addr());
    let ((client, there), (server, back)) = block_on(try_join(connect, listener.accept())).unwrap();
    there.spawn();
    back.spawn();
    (client, server)
}

/// The median nanoseconds and peak heap bytes of `call`, for each byte of `size`.
fn per_byte(size: usize, call: impl Fn()) -> [f64; 2] {
    let round = |_| {
        let before = heap::reset_peak();
        let start = Instant::now();
        call();
        [start.elapsed().as_nanos() as f64, (heap::peak() - before) as f64]
    };
    let rounds: Vec<_> = (0..9).map(round).collect();
    [0, 1].map(|part| quartiles(rounds.iter().map(|round| round[part]))[1] / size as f64)
}

pub(crate) fn report() {
    heap::start_counting();
    println!(
        "{:<10} {:>11} {:>15} {:>11} {:>15} {:>11}",
        "transport", "bytes", "&[u8] ns/byte", "heap/byte", "keys ns/byte", "heap/byte"
    );
    for (name, (client, server)) in [("threads", channel()), ("processes", shared_memory()), ("tcp", tcp())] {
        Region::new(Server).serve(server).spawn();
        for size in SIZES {
            let bytes = vec![1; size];
            let count = size / BYTES_PER_KEY;
            let [up_time, up_heap] = per_byte(size, || assert_eq!(client.sum(&bytes).wait().unwrap(), size as u64));
            let [down_time, down_heap] = per_byte(size, || assert_eq!(client.keys(count).wait().unwrap().len(), count));
            println!("{name:<10} {size:>11} {up_time:>15.2} {up_heap:>11.1} {down_time:>15.2} {down_heap:>11.1}");
        }
    }
}
