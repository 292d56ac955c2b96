//! The outgoing buffers that are copied, from their call's commit until the peer has read it.
//!
//! They go through the channel's area while it has room. Its pages are committed as they are first
//! needed, and given back after a burst. Others go as sealed memfds, which are only counted here.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::task::Wake;
use std::time::{Duration, Instant};

use crate::protocol::Gaps;
use crate::ring::{LINE, OutwardArea, Ring};
use crate::runtime::wake_at;
use crate::sys::{Hint, Mutex, MutexGuard, limits};

/// How much of an area stays committed however idle it is.
const KEPT: usize = 128 << 10;
/// The least that is committed at a time.
const STEP: usize = 16 << 10;
/// Pages that have not been needed for this long are given back.
const SWEEP_EVERY: Duration = Duration::from_millis(200);

/// The sealed memfds of all channels that may not have been received.
static SEALED: Hint = Hint::new(0);

pub(super) struct Transit {
    pub(super) area_len: usize,
    ring: Arc<Ring>,
    state: Mutex<State>,
    this: Weak<Self>,
}

struct State {
    area: OutwardArea,
    gaps: Gaps,
    /// The buffers on their way, the oldest first.
    sent: VecDeque<Sent>,
    /// How many of them are sealed memfds.
    sealed: usize,
    /// The area has memory up to here.
    committed: usize,
    /// How far it has been used since the last sweep.
    peak: usize,
    is_sweep_due: bool,
}

struct Sent {
    /// The position of the slot that names it.
    slot: u64,
    /// Where it lies in the area, unless it is a memfd.
    range: Option<Range<usize>>,
}

fn whole_steps(len: usize) -> usize {
    len.next_multiple_of(STEP.max(rustix::param::page_size()))
}

impl Transit {
    pub(super) fn new(area: OutwardArea, ring: Arc<Ring>) -> Arc<Self> {
        let area_len = area.len();
        let gaps = Gaps::new(area_len);
        let state = State { area, gaps, sent: VecDeque::new(), sealed: 0, committed: 0, peak: 0, is_sweep_due: false };
        Arc::new_cyclic(|this| Self { area_len, ring, state: Mutex::new(state), this: this.clone() })
    }

    /// The state, without the buffers that the peer has read.
    fn current(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        while let Some(sent) = state.sent.pop_front_if(|sent| self.ring.has_passed(sent.slot)) {
            match sent.range {
                Some(range) => state.gaps.give_back(range),
                None => {
                    state.sealed -= 1;
                    SEALED.add_shared(-1);
                }
            }
        }
        state
    }

    /// Copies `bytes` to the area for the slot at `slot`, if there is room and memory. Gives their offset.
    pub(super) fn copy_in(&self, bytes: &[u8], slot: u64) -> Option<usize> {
        let mut state = self.current();
        let range = state.gaps.take(bytes.len().next_multiple_of(LINE))?;
        if range.end > state.committed {
            let more = state.committed..whole_steps(range.end);
            if state.area.commit(more.clone()).is_err() {
                state.gaps.give_back(range);
                return None;
            }
            state.committed = more.end;
        }
        let offset = range.start;
        state.area.write(offset, bytes);
        state.peak = state.peak.max(range.end);
        state.sent.push_back(Sent { slot, range: Some(range) });
        self.plan_sweep(state);
        Some(offset)
    }

    /// Counts a memfd that has been sent for the slot at `slot`.
    pub(super) fn note_sealed(&self, slot: u64) {
        let mut state = self.current();
        state.sent.push_back(Sent { slot, range: None });
        state.sealed += 1;
        SEALED.add_shared(1);
        self.plan_sweep(state);
    }

    /// Whether `len` bytes of buffers must wait for the peer to read. The kernel limits the descriptors
    /// that one user has in flight, and peers that are stopped must not get to hold them all.
    #[inline]
    pub(super) fn is_crowded(&self, len: usize) -> bool {
        /// Below this, no limit that anybody sets is near.
        const FEW: u64 = 16;
        if len == 0 || SEALED.get() < FEW {
            return false;
        }
        let state = self.current();
        state.sealed > 0 && !state.gaps.has_room(len) && SEALED.get() >= limits::descriptors() / 4
    }

    fn plan_sweep(&self, mut state: MutexGuard<'_, State>) {
        if state.is_sweep_due || state.committed <= KEPT && state.sealed == 0 {
            return;
        }
        state.is_sweep_due = true;
        drop(state);
        // The background thread is running, since it watches this channel's socket.
        let _ = wake_at(Instant::now() + SWEEP_EVERY, Arc::new(Sweep(self.this.clone())).into());
    }

    fn sweep(&self) {
        let mut state = self.current();
        let in_use = state.sent.iter().filter_map(|sent| Some(sent.range.as_ref()?.end)).max().unwrap_or(0);
        let needed = whole_steps(std::mem::take(&mut state.peak).max(in_use)).max(KEPT);
        if needed < state.committed {
            let surplus = needed..state.committed;
            state.area.release(surplus);
            state.committed = needed;
        }
        if state.sent.is_empty() {
            state.sent.shrink_to(16);
        }
        state.is_sweep_due = false;
        self.plan_sweep(state);
    }
}

impl Drop for State {
    fn drop(&mut self) {
        SEALED.add_shared(-(self.sealed as i64));
    }
}

struct Sweep(Weak<Transit>);

impl Wake for Sweep {
    fn wake(self: Arc<Self>) {
        if let Some(transit) = self.0.upgrade() {
            transit.sweep();
        }
    }
}
