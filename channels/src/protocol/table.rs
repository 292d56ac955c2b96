//! One entry for each future that has a call queued or in flight.

/// A tag is an entry's index, and above it a count of the entries made so far. The count keeps a
/// late abort from hitting the entry's next request.
const INDEX_BITS: u32 = 22;
const INDEX: u32 = (1 << INDEX_BITS) - 1;
const NONE: u32 = u32::MAX;
/// Memory for up to this many entries is kept when the table empties.
const KEPT: usize = 256;

/// Where a call has got to.
pub(super) enum Stage<P> {
    Free {
        next: u32,
    },
    /// A one-way call that has no place in line. Its waker names its task.
    Aside(P),
    /// It is in the outbox, at this place.
    Queued(u32),
    /// A request that has gone out.
    InFlight,
    /// The same, but its caller has gone. The entry is freed when the answer comes.
    Orphaned,
    Answered(P),
    /// A one-way call that has gone out.
    Sent,
    /// The channel ended while it was queued.
    Unsent(P),
}

/// How a sleeping caller will hear of its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sleeper {
    /// Somebody else must read the ring for it.
    Reliant,
    /// It needs nobody to: it watches the ring's doorbell itself, or waits only for room.
    SelfReliant,
}

pub(super) struct Entry<P, W> {
    tag: u32,
    is_reliant: bool,
    pub(super) stage: Stage<P>,
    pub(super) waker: Option<W>,
}

pub(super) struct Table<P, W> {
    entries: Vec<Entry<P, W>>,
    /// The first free entry, or `NONE`.
    free: u32,
    used: u32,
    made: u32,
    /// The entries for which somebody must read the ring.
    reliant: u32,
}

impl<P, W> Table<P, W> {
    pub(super) fn new() -> Self {
        Self { entries: Vec::new(), free: NONE, used: 0, made: 0, reliant: 0 }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.used == 0
    }

    pub(super) fn is_full(&self) -> bool {
        self.used > INDEX
    }

    pub(super) fn has_reliant(&self) -> bool {
        self.reliant > 0
    }

    /// Makes an entry for a request in flight, and gives its tag.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert(&mut self) -> Option<u32> {
        if self.free == NONE {
            self.grow()?;
        }
        let index = self.free;
        let entry = &mut self.entries[index as usize];
        let Stage::Free { next } = entry.stage else { unreachable!("only free entries are on the free list") };
        self.free = next;
        self.used += 1;
        self.made = self.made.wrapping_add(1);
        entry.tag = self.made << INDEX_BITS | index;
        // The old stage holds nothing, and this spares the fast path the code that would drop it.
        std::mem::forget(std::mem::replace(&mut entry.stage, Stage::InFlight));
        Some(entry.tag)
    }

    #[cold]
    fn grow(&mut self) -> Option<()> {
        self.free = Some(self.entries.len() as u32).filter(|index| *index <= INDEX)?;
        self.entries.push(Entry { tag: 0, is_reliant: false, stage: Stage::Free { next: NONE }, waker: None });
        Some(())
    }

    /// The entry of a tag that the peer has sent, which may be anything.
    pub(super) fn find(&self, tag: u32) -> Option<&Entry<P, W>> {
        self.entries.get((tag & INDEX) as usize).filter(|entry| entry.tag == tag)
    }

    /// The entry of a tag that a future holds.
    #[inline]
    pub(super) fn entry(&mut self, tag: u32) -> &mut Entry<P, W> {
        let entry = &mut self.entries[(tag & INDEX) as usize];
        debug_assert!(entry.tag == tag && !matches!(entry.stage, Stage::Free { .. }));
        entry
    }

    /// Replaces the entry's waker, and says whether the ring must be read for the entry. Gives the old waker.
    #[inline]
    pub(super) fn set_waker(&mut self, tag: u32, waker: Option<W>, is_reliant: bool) -> Option<W> {
        let entry = self.entry(tag);
        let was_reliant = std::mem::replace(&mut entry.is_reliant, is_reliant);
        let old = std::mem::replace(&mut entry.waker, waker);
        self.reliant = self.reliant + u32::from(is_reliant) - u32::from(was_reliant);
        old
    }

    /// Frees an entry, and gives what it held.
    #[inline(always)]
    pub(super) fn remove(&mut self, tag: u32) -> (Stage<P>, Option<W>) {
        let waker = self.set_waker(tag, None, false);
        let next = std::mem::replace(&mut self.free, tag & INDEX);
        self.used -= 1;
        (std::mem::replace(&mut self.entry(tag).stage, Stage::Free { next }), waker)
    }

    pub(super) fn take_wakers(&mut self) -> impl Iterator<Item = W> {
        self.entries.iter_mut().filter_map(|entry| entry.waker.take())
    }

    /// Whether [`trim`](Self::trim) has something to give back once the table is empty.
    #[inline]
    pub(super) fn is_large(&self) -> bool {
        self.entries.len() > KEPT
    }

    /// Gives back the memory of a burst.
    pub(super) fn trim(&mut self) {
        if self.is_empty() && self.is_large() {
            self.entries = Vec::new();
            self.free = NONE;
        }
    }
}
