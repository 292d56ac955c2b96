//! Calls that go straight to their handler, against a region that another thread takes over.

use loom::thread::{self, ThreadId};
use udi_channels::runtime::block_on;
use udi_channels::{Region, channel};

use crate::services::{Log, LogHandler, Notes};
use crate::{model, poll_once, spawn};

#[test]
fn a_direct_call_does_not_pass_one_in_the_ring() {
    model(2, || {
        let (client, server) = channel::<Log>();
        let mut region = Region::new(Notes::default()).serve(server);
        assert!(poll_once(&mut region).is_pending());
        let local = region.local().clone();
        let thread = spawn(move || block_on(region).unwrap().0);
        // A call from inside a `with` takes the ring.
        local.with(|_| client.note(1).wait().unwrap());
        client.note(2).wait().unwrap();
        drop(client);
        assert_eq!(thread.join().unwrap(), [1, 2]);
    });
}

#[test]
fn a_region_that_is_polled_during_a_direct_call_is_woken_afterwards() {
    model(2, || {
        let (client, server) = channel::<Log>();
        let mut region = Region::new(Notes::default()).serve(server);
        assert!(poll_once(&mut region).is_pending());
        region.local().stop();
        let thread = spawn(move || block_on(region).unwrap().0);
        let _ = client.note(1).wait();
        let handled = thread.join().unwrap();
        assert_eq!(handled.len() as u64, client.channel().stats().direct);
    });
}

/// Knows which thread last ran a task of its region, and which its handler.
struct Traveller {
    home: ThreadId,
    was_handled_at_home: bool,
}

impl LogHandler for Traveller {
    fn note(&mut self, _number: u8) {
        self.was_handled_at_home = self.home == thread::current().id();
    }

    fn padded(&mut self, _number: u8, _padding: &[u8]) {}

    fn ask(&mut self, number: u8) -> u8 {
        number
    }
}

#[test]
fn no_call_goes_direct_from_a_thread_that_the_region_has_left() {
    model(2, || {
        let (client, server) = channel::<Log>();
        let mut region =
            Region::new(Traveller { home: thread::current().id(), was_handled_at_home: false }).serve(server);
        assert!(poll_once(&mut region).is_pending());
        let this = region.local().clone();
        region.local().spawn(async move { this.with(|traveller| traveller.home = thread::current().id()) });
        let thread = spawn(move || block_on(region).unwrap().was_handled_at_home);
        client.note(1).wait().unwrap();
        drop(client);
        assert!(thread.join().unwrap());
    });
}
