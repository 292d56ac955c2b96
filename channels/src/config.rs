//! The settings of a channel.

use crate::error::Error;

/// What a caller or a region does when it has to wait for its peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// If the peer runs on another thread, keep looking for up to 50 µs, and then sleep. A task
    /// yields to its executor between looks. Where that does not pay, it is tried ever more rarely.
    #[default]
    Adaptive,
    /// Sleep at once.
    Sleep,
    /// Never sleep. This takes a whole core, but offers it to other threads and tasks.
    Poll,
}

/// The size of a channel and how its ends wait.
///
/// ```
/// use udi_channels::{Config, Wait};
/// let config = Config::new().capacity(1 << 20).wait(Wait::Sleep);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    pub(crate) capacity: usize,
    pub(crate) max_in_flight: usize,
    pub(crate) wait: Wait,
}

impl Config {
    /// Rings of 64 KiB, 256 requests in flight, and adaptive waiting.
    pub const fn new() -> Self {
        // Loom keeps a shadow of every cache line, so its rings are small.
        Self { capacity: if cfg!(loom) { 1 << 10 } else { 1 << 16 }, max_in_flight: 256, wait: Wait::Adaptive }
    }

    /// The bytes in each direction's ring: a power of two from 256 to 1 GiB.
    ///
    /// One call may take up to half. It takes its frame, rounded up to 64 bytes, and 64 more for
    /// each handle. A larger frame is written to a buffer of its own, which costs an allocation.
    #[must_use]
    pub const fn capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    /// How many requests may await their answers in each direction: 1 to 65,536. More wait, and
    /// so do the calls that are made after them.
    #[must_use]
    pub const fn max_in_flight(self, max_in_flight: usize) -> Self {
        Self { max_in_flight, ..self }
    }

    /// How callers and [`End::recv`](crate::End::recv) wait. A region has its own setting.
    #[must_use]
    pub const fn wait(self, wait: Wait) -> Self {
        Self { wait, ..self }
    }

    pub(crate) fn check(self) -> Result<Self, Error> {
        if !self.capacity.is_power_of_two() || !(256..=1 << 30).contains(&self.capacity) {
            return Err(Error::Invalid("a ring's capacity must be a power of two from 256 bytes to 1 GiB"));
        }
        if !(1..=1 << 16).contains(&self.max_in_flight) {
            return Err(Error::Invalid("the limit of requests in flight must be from 1 to 65,536"));
        }
        Ok(self)
    }

    /// The settings of a channel that the peer made, if they go beyond ours in nothing.
    #[cfg(udi_linux)]
    pub(crate) fn admit(self, capacity: u32, max_in_flight: u32) -> Result<Self, Error> {
        let theirs = self.capacity(capacity as usize).max_in_flight(max_in_flight as usize);
        match theirs.check() {
            Ok(theirs) if theirs.capacity <= self.capacity && theirs.max_in_flight <= self.max_in_flight => Ok(theirs),
            _ => Err(Error::Protocol("a channel sent by the peer is larger than the connection allows")),
        }
    }

    /// The smaller of our settings and the peer's.
    pub(crate) fn agree(self, capacity: u32, max_in_flight: u32) -> Result<Self, Error> {
        let capacity = self.capacity.min(capacity as usize);
        let agreed = self.capacity(capacity).max_in_flight(self.max_in_flight.min(max_in_flight as usize));
        agreed.check().map_err(|_| Error::Protocol("the peer asks for an impossible capacity or request limit"))
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::new()
    }
}
