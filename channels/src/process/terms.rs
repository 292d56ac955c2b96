//! What holds for every channel to one peer.

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use super::Options;
use super::socket::POOLS;
use crate::buf::{Allowance, Budget};
use crate::endpoint::Destination;
use crate::ring::mapped::{AREA_ALIGN, Shape};
use crate::sys::memory::Atom;
use crate::sys::{AtomicU32, Hint, limits};

/// The longest area for buffers in transit. Only the part that is in use takes memory.
const AREA: usize = 4 << 20;
const SMALL_AREA: usize = 256 << 10;
/// With less address space than this to spare, a process has its peer's buffers copied.
const ROOM_FOR_POOLS: u64 = 2 << 30;
/// In an offer, for the buffers that a side will hold.
pub(super) const NO_LIMIT: u32 = u32::MAX;

pub(super) struct Peer {
    pub(super) options: Options,
    pub(super) is_trusted: bool,
    /// Whether either side distrusts the other.
    pub(super) copies: bool,
    /// If it distrusts this side, the most capacity and requests in flight that it takes for a channel.
    pub(super) largest: Option<(u32, u32)>,
    /// Whether it knows the extensions to format version 1.
    pub(super) is_extended: bool,
    pub(super) max_buffer: usize,
    /// How many pools it takes on each channel.
    pub(super) max_pools: usize,
    /// The longest area that both sides will map.
    pub(super) max_area: usize,
    /// Ready once the peer's process has ended.
    pub(super) pidfd: Option<OwnedFd>,
    /// What this side holds of its buffers.
    pub(super) budget: Arc<Budget>,
    /// The limit of its own budget, as it was told.
    pub(super) max_held: u32,
    /// Set with the first channel, if there is such a limit.
    pub(super) allowance: OnceLock<Arc<Allowance>>,
    /// Each channel that the peer has made holds a clone.
    pub(super) channels: Arc<()>,
    /// And each stream that it has sent.
    pub(super) streams: Arc<()>,
    /// The descriptors, on all its sockets, that wait for their call.
    pub(super) queued: Arc<Hint>,
}

impl Peer {
    /// Takes the words in the first channel's memory in which each side says what it holds. They serve
    /// all channels, so that memory stays mapped for as long as any lives.
    pub(super) fn share_budgets(&self, held_here: Atom<AtomicU32>, held_by_peer: Atom<AtomicU32>) {
        if self.is_extended && !self.is_trusted {
            self.budget.show_in(held_here);
        }
        if self.max_held != NO_LIMIT {
            self.allowance.get_or_init(|| Allowance::new(self.max_held, held_by_peer));
        }
    }

    pub(super) fn destination(&self) -> Destination {
        Destination { max_buffer: self.max_buffer, is_link: false, is_extended: self.is_extended }
    }

    pub(super) fn may_send_stream(&self) -> bool {
        self.is_trusted || Arc::strong_count(&self.streams) <= self.options.max_streams
    }

    /// How many more channels it may open.
    pub(super) fn channels_left(&self) -> usize {
        let open = Arc::strong_count(&self.channels) - 1;
        if self.is_trusted { usize::MAX } else { self.options.max_channels.saturating_sub(open) }
    }
}

/// What an extended side says after its verdict.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub(super) max_area: usize,
    pub(super) max_pools: usize,
    /// The limit of its budget for the other side's buffers.
    pub(super) max_held: u32,
}

impl Offer {
    /// What holds for a peer that makes none.
    pub(super) const VERSION_1: Self = Self { max_area: 0, max_pools: POOLS, max_held: NO_LIMIT };

    /// What this process can afford for a new connection.
    pub(super) fn ours(max_held: u32) -> Self {
        // Each pool costs its borrower two descriptors, and is mapped whole. That comes later, so a
        // burst of connections must not all be promised pools.
        let takes_pools = !limits::uses_descriptors(3) && limits::has_address_space(ROOM_FOR_POOLS);
        Self {
            max_area: if limits::is_address_space_scarce() { SMALL_AREA } else { AREA },
            max_pools: if takes_pools { POOLS } else { 0 },
            max_held,
        }
    }

    pub(super) fn to_bytes(self) -> [[u8; 4]; 3] {
        [self.max_area as u32, self.max_pools as u32, self.max_held].map(u32::to_le_bytes)
    }

    pub(super) fn parse(bytes: [[u8; 4]; 3]) -> Self {
        let [max_area, max_pools, max_held] = bytes.map(u32::from_le_bytes);
        let max_area = max_area as usize / AREA_ALIGN * AREA_ALIGN;
        Self { max_area, max_pools: (max_pools as usize).min(POOLS), max_held }
    }
}

/// The shape of a channel that this side makes: with areas of `max_area`, or as long as a file may be.
pub(super) fn shape_to_make(capacity: usize, max_area: usize) -> Shape {
    let longest = limits::file_size();
    let mut shape = Shape { capacity, area_len: max_area };
    while shape.area_len > 0 && shape.len() as u64 > longest {
        shape.area_len -= AREA_ALIGN;
    }
    shape
}
