//! A count of the buffer memory that one peer has made this process allocate.

use std::sync::{Arc, Weak};
use std::task::Waker;

use super::Buf;
use super::block::{Block, Home};
use crate::sys::Ordering::Relaxed;
use crate::sys::fork::Origin;
use crate::sys::memory::Atom;
use crate::sys::{AtomicU32, Lock, wake};

/// Bytes are counted in these units, so that a buffer's share fits the number in its home.
const UNIT: usize = 256;

/// What a buffer of `len` bytes counts for.
pub(super) fn units(len: usize) -> usize {
    len.div_ceil(UNIT)
}

pub(crate) struct Budget {
    limit: usize,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    units: usize,
    waiter: Option<Waker>,
    /// Where a peer in another process reads `units`, and the process that may write there.
    gauge: Option<(Atom<AtomicU32>, Origin)>,
}

impl State {
    fn set_units(&mut self, units: usize) {
        self.units = units;
        if let Some((gauge, _)) = self.gauge.as_ref().filter(|(_, origin)| !origin.is_inherited()) {
            gauge.store(u32::try_from(units).unwrap_or(u32::MAX), Relaxed); // weaken: gauge
        }
    }
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit: limit / UNIT, state: Lock::default() })
    }

    /// Whether `len` more bytes stay within the limit. If not, `waker` is woken when some are freed.
    pub(crate) fn allows(&self, len: usize, waker: Option<&Waker>) -> bool {
        let mut waiter = waker.cloned();
        let mut state = self.state.lock();
        let allows = state.units + units(len) <= self.limit;
        if !allows {
            std::mem::swap(&mut state.waiter, &mut waiter);
        }
        drop(state);
        allows
    }

    /// The limit in units, as a peer is told it. The largest number stands for none.
    #[cfg(any(udi_linux, loom))]
    pub(crate) fn told_limit(&self) -> u32 {
        u32::try_from(self.limit).unwrap_or(u32::MAX)
    }

    /// Keeps the units in use in `gauge`. Call it before any are.
    #[cfg(any(udi_linux, loom))]
    pub(crate) fn show_in(&self, gauge: Atom<AtomicU32>) {
        self.state.lock().gauge = Some((gauge, Origin::here()));
    }

    #[cfg(udi_linux)]
    pub(crate) fn is_unused(&self) -> bool {
        self.state.lock().units == 0
    }

    /// Counts a new heap buffer until its memory is freed.
    pub(crate) fn charge(self: &Arc<Self>, buf: &mut Buf) {
        let units = units(buf.len());
        if let Some(block) = buf.parts().and_then(|(block, _)| Arc::get_mut(block)) {
            block.home = Some((Arc::downgrade(self) as Weak<dyn Home>, units as u32));
            let mut state = self.state.lock();
            let in_use = state.units + units;
            state.set_units(in_use);
        }
    }
}

/// A buffer's share of a budget, apart from its memory. Dropping it gives that back.
pub(crate) struct Debit {
    _counted: Box<Block>,
}

impl Debit {
    /// Takes over what `buf` counts for, if anything. It is for a buffer that is about to be copied and freed.
    pub(crate) fn take_from(buf: &mut Buf) -> Option<Self> {
        let block = Arc::get_mut(buf.parts()?.0)?;
        block.home.as_ref()?.0.upgrade().filter(|home| home.only_counts())?;
        let mut counted = Box::new(Block::on_heap(1, 1).ok()?);
        counted.home = block.home.take();
        Some(Self { _counted: counted })
    }
}

impl Home for Budget {
    fn only_counts(&self) -> bool {
        true
    }

    fn take_back(&self, block: Arc<Block>) {
        let units = Block::retire(block).unwrap_or(0);
        let mut state = self.state.lock();
        let in_use = state.units - units as usize;
        state.set_units(in_use);
        let waiter = state.waiter.take();
        drop(state);
        wake(waiter);
    }
}
