//! How a region knows that the streams of its calls and answers have ended.

use std::sync::{Arc, Weak};

use super::schedule::Key;
use crate::endpoint::{Flow, Token};
use crate::runtime::ready::ReadyQueue;
use crate::sys::Lock;

/// Why a region finishes what is in flight.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Drain {
    /// It has been told to, and so have its tasks.
    Announced,
    /// Its only client has closed its channel, and may go on using streams for as long as it likes.
    #[cfg(udi_linux)]
    Quiet,
}

/// All of a region's streams that flow the same way share one token.
#[derive(Default)]
pub(super) struct Streams(Lock<[Weak<WakeOnDrop>; 2]>);

struct WakeOnDrop(Arc<ReadyQueue<Key>>);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.push(Key::Other); // weaken: stream-token
    }
}

impl Streams {
    pub(super) fn token(&self, flow: Flow, ready: &Arc<ReadyQueue<Key>>) -> Token {
        let shared = &mut self.0.lock()[flow as usize];
        let token = shared.upgrade().unwrap_or_else(|| Arc::new(WakeOnDrop(ready.clone())));
        *shared = Arc::downgrade(&token);
        token
    }

    /// The region is woken when this comes to hold.
    pub(super) fn have_ended(&self, flow: Flow) -> bool {
        self.0.lock()[flow as usize].strong_count() == 0
    }
}
