//! A count of the buffer memory that one peer has made this process allocate.

use std::sync::{Arc, Weak};
use std::task::Waker;

use super::Buf;
use super::block::{Block, Home};
use crate::sys::{Lock, wake};

/// Bytes are counted in these units, so that a buffer's share fits the number in its home.
const UNIT: usize = 256;

pub(crate) struct Budget {
    limit: usize,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    units: usize,
    waiter: Option<Waker>,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit: limit / UNIT, state: Lock::default() })
    }

    /// Whether `len` more bytes stay within the limit. If not, `waker` is woken when some are freed.
    pub(crate) fn allows(&self, len: usize, waker: Option<&Waker>) -> bool {
        let mut waiter = waker.cloned();
        let mut state = self.state.lock();
        let allows = state.units + len.div_ceil(UNIT) <= self.limit;
        if !allows {
            std::mem::swap(&mut state.waiter, &mut waiter);
        }
        drop(state);
        allows
    }

    #[cfg(udi_linux)]
    pub(crate) fn is_unused(&self) -> bool {
        self.state.lock().units == 0
    }

    /// Counts a new heap buffer until its memory is freed.
    pub(crate) fn charge(self: &Arc<Self>, buf: &mut Buf) {
        let units = buf.len().div_ceil(UNIT);
        if let Some(block) = buf.parts().and_then(|(block, _)| Arc::get_mut(block)) {
            block.home = Some((Arc::downgrade(self) as Weak<dyn Home>, units as u32));
            self.state.lock().units += units;
        }
    }
}

impl Home for Budget {
    fn take_back(&self, block: Arc<Block>) {
        let units = Block::retire(block).unwrap_or(0);
        let mut state = self.state.lock();
        state.units -= units as usize;
        let waiter = state.waiter.take();
        drop(state);
        wake(waiter);
    }
}
