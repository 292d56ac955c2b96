//! How a region knows that the streams of its calls and answers have ended.

use std::sync::{Arc, Weak};

use super::schedule::Key;
use crate::endpoint::Token;
use crate::runtime::ready::ReadyQueue;
use crate::sys::Lock;

/// All of a region's streams share one token.
#[derive(Default)]
pub(super) struct Streams(Lock<Weak<WakeOnDrop>>);

struct WakeOnDrop(Arc<ReadyQueue<Key>>);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.push(Key::Other); // weaken: stream-token
    }
}

impl Streams {
    pub(super) fn token(&self, ready: &Arc<ReadyQueue<Key>>) -> Token {
        let mut shared = self.0.lock();
        let token = shared.upgrade().unwrap_or_else(|| Arc::new(WakeOnDrop(ready.clone())));
        *shared = Arc::downgrade(&token);
        token
    }

    /// The region is woken when this comes to hold.
    pub(super) fn have_ended(&self) -> bool {
        self.0.lock().strong_count() == 0
    }
}
