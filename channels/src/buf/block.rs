//! The memory behind a buffer.

use std::io;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use crate::sys::acquire_dropped_clones;
use crate::sys::fork::Origin;
use crate::sys::memory::Memory;

/// Memory that blocks are cut from.
pub(crate) struct Arena {
    memory: Memory,
    /// If the memory is shared, a forked child must leave it to this process.
    origin: Origin,
    /// How another process can map it.
    #[cfg(udi_linux)]
    pub(crate) shared: Option<crate::sys::memfd::Shareable>,
}

/// Where a block goes when its last buffer is dropped.
pub(crate) trait Home: Send + Sync {
    fn take_back(&self, block: Arc<Block>);

    /// Whether it only counts its blocks, and has no use for their memory.
    fn only_counts(&self) -> bool {
        false
    }

    /// Hears that a block of `capacity` bytes has been retired, and will never come back.
    #[cfg(udi_linux)]
    fn make_up_for(&self, _capacity: usize) {}
}

/// A range of an arena.
///
/// No two blocks that are in use overlap, unless neither is writable. No `Weak<Block>` exists, so
/// an `Arc<Block>` with a count of one is the only way to the range.
pub(crate) struct Block {
    arena: Arc<Arena>,
    start: NonNull<u8>,
    capacity: usize,
    is_writable: bool,
    /// Its arena's.
    origin: Origin,
    /// The block's home, and its number there.
    pub(crate) home: Option<(Weak<dyn Home>, u32)>,
}

// SAFETY: it acts as a `Box<[u8]>`; the pointer is into the arena, which it keeps alive.
unsafe impl Send for Block {}
// SAFETY: shared access only reads.
unsafe impl Sync for Block {}

impl Arena {
    pub(crate) fn private(memory: Memory) -> Self {
        Self {
            memory,
            origin: Origin::ANY,
            #[cfg(udi_linux)]
            shared: None,
        }
    }

    /// Cuts the arena into `count` blocks of `stride` bytes.
    pub(crate) fn divide(self, count: usize, stride: usize) -> Vec<Block> {
        let arena = Arc::new(self);
        let block = |index| {
            let start = arena.memory.range(index * stride, stride).expect("the blocks lie inside their arena");
            Block { arena: arena.clone(), start, capacity: stride, is_writable: true, origin: arena.origin, home: None }
        };
        (0..count).map(block).collect()
    }
}

impl Block {
    pub(crate) fn on_heap(capacity: usize, align: usize) -> io::Result<Self> {
        Memory::heap(capacity, align).map(|memory| Self::whole(memory, capacity))
    }

    /// The first `capacity` bytes of `memory`.
    pub(crate) fn whole(memory: Memory, capacity: usize) -> Self {
        let start = memory.range(0, capacity).expect("a block lies inside its memory");
        Self {
            arena: Arc::new(Arena::private(memory)),
            start,
            capacity,
            is_writable: true,
            origin: Origin::ANY,
            home: None,
        }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the range is initialised, and is written only through the sole `Arc`, mutably borrowed.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.capacity) }
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Whether the memory is shared with the process that this one was forked from.
    #[inline]
    pub(crate) fn is_inherited(&self) -> bool {
        self.origin.is_inherited()
    }

    /// Makes sure that the block has memory. Call it before a shared pool's is first touched.
    pub(super) fn commit(&self) -> io::Result<()> {
        #[cfg(udi_linux)]
        if let Some(shared) = &self.arena.shared {
            crate::sys::memfd::commit(&shared.file, self.offset(), self.capacity)?;
        }
        Ok(())
    }

    /// Whether `this` is the only way to a range that may be written.
    #[inline]
    pub(crate) fn is_exclusive(this: &Arc<Self>) -> bool {
        this.is_writable && Arc::strong_count(this) == 1 && !this.is_inherited()
    }

    #[inline]
    pub(crate) fn bytes_mut(this: &mut Arc<Self>) -> Option<&mut [u8]> {
        Self::is_exclusive(this).then(|| {
            // Pairs with the release by which other `Arc`s were dropped, so their reads are over.
            acquire_dropped_clones();
            // SAFETY: nothing else can reach the range while `this` is borrowed.
            unsafe { std::slice::from_raw_parts_mut(this.start.as_ptr(), this.capacity) }
        })
    }

    /// Drops the last handle on a block without sending it home. Gives its number there.
    pub(crate) fn retire(this: Arc<Self>) -> Option<u32> {
        Arc::into_inner(this)?.home.take().map(|(_, number)| number)
    }

    /// Drops one handle on a block, and sends the block home if that was the last.
    #[inline]
    pub(crate) fn release(this: Arc<Self>) {
        if Arc::strong_count(&this) == 1
            && let Some(home) = this.home.as_ref().and_then(|(home, _)| home.upgrade())
        {
            acquire_dropped_clones();
            home.take_back(this);
        }
    }
}

/// Reached when the last two handles are dropped at once, or when the home has gone.
impl Drop for Block {
    fn drop(&mut self) {
        if let Some(home) = self.home.as_ref().and_then(|(home, _)| home.upgrade()) {
            home.take_back(Arc::new(Self { arena: self.arena.clone(), home: self.home.take(), ..*self }));
        }
    }
}

#[cfg(udi_linux)]
mod shared {
    use std::os::fd::AsFd;
    use std::os::unix::fs::FileExt;

    use super::{Arc, Arena, Block, Memory, Origin};
    use crate::error::Error;
    use crate::sys::memfd::{Shareable, renew_pages, sparse};
    use crate::sys::memory;

    impl Arena {
        /// New memory that other processes can map. Its blocks have to be committed.
        pub(crate) fn shareable(len: usize) -> Result<Self, Error> {
            let file = sparse(len)?;
            Ok(Self::shared(Memory::map(file.as_fd(), len, false)?, Shareable::new(file, Vec::new())))
        }

        pub(crate) fn shared(memory: Memory, shared: Shareable) -> Self {
            Self { memory, origin: Origin::here(), shared: Some(shared) }
        }

        pub(crate) fn len(&self) -> usize {
            self.memory.len()
        }
    }

    /// A pool of another process.
    pub(crate) enum Foreign {
        /// Its owner is trusted to lend each range to one holder at a time, and to leave it alone.
        Trusted(Arc<Arena>),
        /// Its owner may change it at any time, so it is only ever copied from.
        Untrusted(Memory),
        /// There was no address space for it, so its buffers are read from its file.
        Unmapped(Shareable),
    }

    impl Foreign {
        /// The block that the owner has lent, if it is trusted and the range is inside.
        pub(crate) fn block(&self, offset: usize, capacity: usize, is_writable: bool) -> Option<Block> {
            let Self::Trusted(arena) = self else { return None };
            Some(Block {
                arena: arena.clone(),
                start: arena.memory.range(offset, capacity)?,
                capacity,
                is_writable,
                origin: arena.origin,
                home: None,
            })
        }

        /// Fills `to` from `offset`, if the pool is one to copy from and the range is aligned and inside.
        pub(crate) fn copy_out(&self, offset: usize, to: &mut [u8]) -> Option<()> {
            let memory = match self {
                Self::Trusted(_) => return None,
                Self::Untrusted(memory) => memory,
                Self::Unmapped(shared) => return shared.file.read_exact_at(to, offset as u64).ok(),
            };
            let from = memory.range(offset, to.len().next_multiple_of(8)).filter(|from| from.addr().get() % 8 == 0)?;
            // SAFETY: aligned and inside, and no block is ever made of untrusted memory.
            unsafe { memory::copy_out(from, to) };
            Some(())
        }
    }

    impl Block {
        pub(crate) fn arena(&self) -> &Arc<Arena> {
            &self.arena
        }

        /// Where the block starts in its arena.
        pub(crate) fn offset(&self) -> usize {
            self.arena.memory.range(0, 0).map_or(0, |base| self.start.addr().get() - base.addr().get())
        }

        /// Drops a handle on a block that was lent to a process which has gone.
        ///
        /// Direct I/O that the process had started can still land in the block's pages, even after
        /// it is reaped. So the block gets other pages, or else is never used again.
        pub(crate) fn reclaim(this: Arc<Self>) {
            let renew = |shared: &Shareable| renew_pages(&shared.file, this.offset() as u64, this.capacity as u64);
            // A block that has other handles was lent only to be read.
            if !Self::is_exclusive(&this) || this.arena.shared.as_ref().is_none_or(renew) {
                return Self::release(this);
            }
            let home = this.home.as_ref().and_then(|(home, _)| home.upgrade());
            let capacity = this.capacity;
            Self::retire(this);
            if let Some(home) = home {
                home.make_up_for(capacity);
            }
        }

        /// Copies `bytes` to the start of a block that an untrusted process has mapped.
        pub(crate) fn copy_in(this: &mut Arc<Self>, bytes: &[u8]) -> Option<()> {
            let fits = bytes.len().next_multiple_of(8) <= this.capacity && this.start.addr().get().is_multiple_of(8);
            // SAFETY: aligned and inside, and nothing else in this process can reach the range.
            (fits && Self::is_exclusive(this)).then(|| unsafe { memory::copy_in(bytes, this.start) })
        }
    }
}

#[cfg(udi_linux)]
pub(crate) use shared::Foreign;
