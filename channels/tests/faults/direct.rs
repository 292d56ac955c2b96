//! A handler that blocks on its caller is right with direct calls, if it is right without them.

use std::sync::{Arc, mpsc};
use std::task::{Wake, Waker};
use std::thread;

use udi_channels::{Config, Context, End, Region, Wait, channel, channel_with};

use crate::services::{Cb, Journal, JournalHandler, Listener, Source, SourceHandler, handle, news};
use crate::{poll_with, watched};

/// An executor of two threads, one of which is the test's.
struct Executor(mpsc::Sender<()>);

impl Wake for Executor {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

/// A region that an executor runs on either of two threads.
struct Roaming<D: Send + 'static> {
    region: Region<D>,
    waker: Waker,
    woken: mpsc::Receiver<()>,
}

impl<D: Send + 'static> Roaming<D> {
    fn new(region: Region<D>) -> Self {
        let (wake, woken) = mpsc::channel();
        let mut roaming = Self { region: region.wait(Wait::Sleep), waker: Arc::new(Executor(wake)).into(), woken };
        roaming.run();
        roaming
    }

    fn run(&mut self) {
        loop {
            assert!(poll_with(&mut self.region, &self.waker).is_pending());
            if self.woken.try_iter().count() == 0 {
                return;
            }
        }
    }

    /// Runs the region on another thread while `caller` runs on this one, and then here again.
    fn run_beside(&mut self, caller: impl FnOnce()) {
        thread::scope(|scope| {
            scope.spawn(|| self.run());
            caller();
        });
        self.run();
    }
}

/// Asks the test about every note, and blocks for the answer.
struct Doubter(End<Journal>);

impl JournalHandler for Doubter {
    fn note(&mut self, number: u32, _padding: &[u8]) {
        assert_eq!(self.0.ask(number, &[]).wait().unwrap(), number);
    }

    fn ask(&mut self, number: u32, _padding: &[u8]) -> u32 {
        number
    }
}

#[test]
fn a_handler_may_block_on_an_end_that_its_caller_reads_by_hand() {
    watched(|| {
        let (client, server) = channel::<Journal>();
        let (doubts, mut doubted) = channel::<Journal>();
        let mut region = Roaming::new(Region::new(Doubter(doubts)).serve(server));
        while client.channel().stats().direct == 0 {
            let _call = client.ask(0, &[]);
            region.run();
        }
        for number in 1..5 {
            client.note(number, &[]).post().unwrap();
            region.run_beside(|| assert_eq!(doubted.recv(handle).wait().unwrap(), number));
        }
    });
}

/// Sends as much news as it is told to, and blocks for room.
struct Gossip;

impl SourceHandler for Gossip {
    fn poke_ind(&mut self, cx: &mut Context<Self, Source>, _cb: Cb, count: u32) {
        for number in 0..count {
            cx.sender().news_ind(Cb, number).wait().unwrap();
        }
    }
}

#[test]
fn a_handler_that_has_never_blocked_may_do_so_to_call_back() {
    watched(|| {
        let (mut listener, source) = channel_with::<Listener>(Config::new().capacity(256)).unwrap();
        let mut region = Roaming::new(Region::new(Gossip).serve(source));
        for _ in 0..100 {
            listener.poke_ind(Cb, 0).post().unwrap();
            region.run();
        }
        listener.poke_ind(Cb, 50).post().unwrap();
        region.run_beside(|| {
            for number in 0..50 {
                assert_eq!(listener.recv(news).wait().unwrap(), number);
            }
        });
    });
}
