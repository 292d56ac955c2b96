//! Steady sending, dispatch and completion allocate nothing.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use udi_channels::{Archive, Buf, Config, Pool, Region, Wait, channel, channel_with, metalanguage};

use crate::poll_once;
use crate::work::{Boss, Shop, WRITE, job};

struct Counting;

thread_local!(static COUNT: Cell<u64> = const { Cell::new(0) });

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: each method passes its arguments to `System`, and its result back.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        COUNT.set(COUNT.get() + 1);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[metalanguage]
pub trait Steady {
    fn note(text: &str, buf: Buf, words: Archive<'_, Vec<String>>);
    /// How often the handler's thread has allocated.
    fn allocations() -> u64;
}

struct Driver;

impl SteadyHandler for Driver {
    fn note(&mut self, text: &str, buf: Buf, words: Archive<'_, Vec<String>>) {
        assert_eq!(text.len(), buf.len() + words.len());
    }

    fn allocations(&mut self) -> u64 {
        COUNT.get()
    }
}

fn steady(wait: Wait) {
    let ((client, server), pool) =
        (channel_with::<Steady>(Config::new().wait(wait)).unwrap(), Pool::new(8, 8).unwrap());
    Region::new(Driver).wait(wait).serve(server).spawn();
    let words = vec!["a word that is too long to be inline".to_owned()];
    let round = || {
        (0..20).for_each(|_| client.note("text", pool.take(3).wait().unwrap(), &words).wait().unwrap());
        let calls: [_; 16] = std::array::from_fn(|_| client.allocations());
        let server = calls.into_iter().rev().map(|mut call| call.wait().unwrap()).max();
        (COUNT.get(), server)
    };
    // Tables and queues grow the first few times that each path is taken, which depends on timing.
    let stretches: Vec<_> = (0..20).map(|_| (0..50).fold(round(), |_, _| round())).collect::<Vec<_>>();
    assert!(stretches[0].0 > 0 && stretches[0].1 > Some(0), "the allocator is not counting");
    assert!(stretches.windows(2).filter(|pair| pair[0] == pair[1]).count() >= 12, "{stretches:?}");
}

#[test]
fn between_spinning_threads() {
    steady(Wait::Adaptive);
}

#[test]
fn between_sleeping_threads() {
    steady(Wait::Sleep);
}

#[test]
fn for_recoverable_requests_by_ring_and_direct() {
    for direct in [false, true] {
        let ((client, server), pool) = (channel::<Boss>(), Pool::new(1, 8).unwrap());
        let mut region = Region::new(Shop::default()).wait(Wait::Sleep).direct(direct).serve(server);
        let mut round = || {
            let mut call = client.job_req(job(WRITE, pool.try_take(8).unwrap()));
            assert!(poll_once(&mut region).is_pending());
            call.wait().unwrap();
            COUNT.get()
        };
        let warm = (0..10).map(|_| round()).last();
        assert_eq!((0..2000).map(|_| round()).last(), warm);
    }
}
