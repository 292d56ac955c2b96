//! One end of a channel, without types: two rings, and the rules for using them.
//!
//! A port has no thread. Its incoming ring is read by the region that serves it, or else by
//! whoever needs something from it: a caller looking for its reply, or a receiver looking for a
//! call. When those go to sleep, the port listens on the ring's signal, and does their reading on
//! the thread that notifies it. So no future depends on another one being polled.
//!
//! New work is refused when the ring is full. Answers and environment frames are not: they spill
//! into a queue, which the limit on requests in flight bounds.

mod calls;
mod greeting;
mod life;
mod packet;
mod quick;
mod receive;
mod reply;
mod send;
mod watch;

use std::any::Any;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool as Flag, AtomicU64 as Counter, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;

pub(crate) use calls::Sleeper;
pub(crate) use greeting::Schema;
pub(crate) use life::{cause_in, farewell};
pub use packet::{Frame, Handle};
pub(crate) use packet::{Handles, Packet, Payload};
pub(crate) use quick::Look;
use receive::Rx;
pub(crate) use receive::{Reading, Step};
pub(crate) use reply::Refusal;
pub(crate) use send::Preserved;

use crate::ring::{self, Consumer, Producer, Ring};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{AtomicU32, Lock, Mutex, Waiters};
use crate::wait::Patience;
use crate::{Config, Error, LooseEnd, Stats};

/// The bits of [`Port::flags`].
pub(crate) mod flag {
    /// This end has closed.
    pub(crate) const CLOSED: u32 = 1;
    /// The last frame that will be read has been.
    pub(crate) const ENDED: u32 = 1 << 1;
    /// The transport says that no more frames will be committed.
    pub(crate) const CUT: u32 = 1 << 2;
    /// Frames are waiting for room.
    pub(crate) const SPILLED: u32 = 1 << 3;
    /// Calls are decoded to `tracing`.
    pub(crate) const TAPPED: u32 = 1 << 4;
    /// The peer lacks some of our ops.
    pub(crate) const PEER_OLDER: u32 = 1 << 5;
    /// Requests in flight are counted here, since the sender cannot be relied on to do it.
    pub(crate) const COUNTED: u32 = 1 << 6;
    /// A region reads the ring.
    pub(crate) const SERVED: u32 = 1 << 7;
    /// Whoever reads the ring takes answers too.
    pub(crate) const RAW: u32 = 1 << 8;
    /// Nobody will take calls, and the peer is able to send some.
    pub(crate) const REFUSING: u32 = 1 << 9;
    /// The peer's hello is still to come.
    pub(crate) const GREETING: u32 = 1 << 10;
    /// Whoever holds the reading lock must settle the port after letting go.
    pub(crate) const POKED: u32 = 1 << 11;
    /// The next settling must read the ring even if nobody waits.
    pub(crate) const DRAIN: u32 = 1 << 12;
    /// The port passes everything on to another, even spawns and hellos.
    pub(crate) const CONDUIT: u32 = 1 << 13;
    /// This end closed first, and for no fault of the peer's.
    pub(crate) const HUNG_UP: u32 = 1 << 14;
    /// Calls have been moved out of the ring, and come before those in it.
    pub(crate) const STORED: u32 = 1 << 15;
}

/// Carries handles to another process, which cannot take them as they are.
#[cfg_attr(not(udi_linux), allow(dead_code))]
pub(crate) trait Carrier: Send + Sync {
    /// Whether the peer has to empty the ring before more handles are sent.
    fn is_congested(&self, drained: &dyn Fn() -> bool) -> bool;
    fn export(&self, handle: Handle, preserve: &dyn Fn() -> bool, line: &mut [u8; ring::LINE]) -> Result<(), Error>;
    fn import(&self, lines: &[[u8; ring::LINE]], is_answer: bool, handles: &mut Handles) -> Result<(), Error>;
    /// Lets go of all that the peer has passed and no call has claimed.
    fn stop_importing(&self);
    /// Makes a channel of the same kind. The second end can only be exported.
    fn pair(&self, config: Config) -> Result<(LooseEnd, LooseEnd), Error>;
    /// Has this thread's reactor wake `waker` at the doorbell, if it can.
    fn watch(&self, waker: &Waker) -> bool;
    /// Ends the connection at once.
    fn hang_up(&self);
}

/// What a port shows to a peer in the same process.
#[derive(Default)]
pub(crate) struct Side {
    pub(crate) schema: OnceLock<Schema>,
    /// The thread on which the serving region last ran this channel, if it takes direct calls.
    pub(crate) home: Counter,
    /// The way into that region.
    pub(crate) target: OnceLock<crate::region::Target>,
    /// The most bytes of buffers in one call to this side, or 0 if it is in this process.
    pub(crate) max_buffer: AtomicUsize,
    /// Whether this side is a link to another machine.
    pub(crate) is_link: Flag,
    /// If so, the thread on which the link last ran.
    pub(crate) link_thread: Counter,
}

/// Each is written under one of the port's locks, so it needs no read-modify-write.
#[derive(Default)]
struct Counters {
    sent: Counter,
    sent_bytes: Counter,
    received: Counter,
    received_bytes: Counter,
    direct_sent: Counter,
    direct_received: Counter,
    refused: Counter,
}

#[inline(always)]
fn count(counter: &Counter, by: usize) {
    counter.store(counter.load(Relaxed).wrapping_add(by as u64), Relaxed);
}

struct Tx {
    producer: Producer<Option<Handle>>,
    handles: Handles,
}

#[derive(Default)]
struct Spill {
    packets: VecDeque<Packet>,
    /// How many of them are one-way calls.
    posted: usize,
    /// Senders of new work that wait for room.
    waiters: Waiters,
}

/// State that is seldom touched.
#[derive(Default)]
struct Rare {
    /// Whoever waits for a call.
    receiver: Option<Waker>,
    /// Channels that the peer has spawned and this end has not joined.
    offers: Vec<(u8, LooseEnd)>,
    /// The latest end spawned or joined under each index.
    spawned: Vec<(u8, crate::Monitor)>,
    /// The peer's hello, if it came before this end had a type.
    early_hello: Option<Vec<u8>>,
    /// Why the transport was cut.
    cut: Option<Error>,
}

/// Lock order: `rx`, `tx`, then any one of `calls`, `spill` and `rare`. Nothing is woken, and no
/// handle is dropped, under those three.
#[repr(align(128))]
pub(crate) struct Port {
    flags: AtomicU32,
    tx: Lock<Tx>,
    rx: Lock<Rx>,
    calls: Lock<calls::Calls>,
    out: Arc<Ring>,
    inward: Arc<Ring>,
    pub(crate) side: Arc<Side>,
    pub(crate) peer: Arc<Side>,
    pub(crate) config: Config,
    pub(crate) id: u64,
    carrier: Option<Arc<dyn Carrier>>,
    /// One more than the highest `vec_idx` that the peer receives, once `PEER_OLDER` is set.
    peer_ops: AtomicUsize,
    /// One more than the highest `vec_idx` that the peer may send.
    peer_sends: AtomicUsize,
    /// With `COUNTED`, the requests received and not answered.
    owed: AtomicUsize,
    /// With `RAW`, the requests sent and not answered.
    awaited: AtomicUsize,
    /// The latest request's tag, if whoever awaits it at once should first let other tasks run.
    yielding: Counter,
    spill: Mutex<Spill>,
    rare: Mutex<Rare>,
    frame_patience: Patience,
    room_patience: Patience,
    counters: Counters,
    /// If the port only stands in for an end that a carrier has made, what the carrier must pass.
    #[cfg_attr(not(udi_linux), allow(dead_code))]
    pub(crate) stands_for: OnceLock<Box<dyn Any + Send + Sync>>,
    this: Weak<Self>,
}

impl Port {
    /// Two ports joined by rings on the heap, whose cursors start at `position`.
    pub(crate) fn pair(config: Config, position: u64) -> Result<(Arc<Self>, Arc<Self>), Error> {
        let config = config.check()?;
        let (there, back) = (ring::on_heap(config.capacity, position)?, ring::on_heap(config.capacity, position)?);
        let sides = [Arc::default(), Arc::default()];
        let first = Self::new(there.0, back.1, config, sides.clone(), None);
        let [peer, side] = sides;
        Ok((first, Self::new(back.0, there.1, config, [side, peer], None)))
    }

    pub(crate) fn new(
        producer: Producer<Option<Handle>>,
        consumer: Consumer<Option<Handle>>,
        config: Config,
        [side, peer]: [Arc<Side>; 2],
        carrier: Option<Arc<dyn Carrier>>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            flags: AtomicU32::new(0),
            out: producer.ring().clone(),
            inward: consumer.ring().clone(),
            tx: Lock::new(Tx { producer, handles: Vec::new() }),
            rx: Lock::new(Rx::new(consumer)),
            calls: Lock::new(calls::Calls::new(config.max_in_flight)),
            side,
            peer,
            config,
            id: crate::sync::unique(),
            carrier,
            peer_ops: 0.into(),
            peer_sends: 0.into(),
            owed: 0.into(),
            awaited: 0.into(),
            yielding: u64::MAX.into(),
            spill: Mutex::default(),
            rare: Mutex::default(),
            frame_patience: Patience::new(config.wait),
            room_patience: Patience::new(config.wait),
            counters: Counters::default(),
            stands_for: OnceLock::new(),
            this: this.clone(),
        })
    }

    #[inline(always)]
    pub(crate) fn has(&self, flags: u32) -> bool {
        self.flags.load(Acquire) & flags != 0
    }

    /// Sets flags, and says whether any of them was set before.
    pub(crate) fn set(&self, flags: u32) -> bool {
        self.flags.fetch_or(flags, AcqRel) & flags != 0
    }

    /// Clears flags, and says whether any of them was set.
    pub(crate) fn clear(&self, flags: u32) -> bool {
        self.flags.fetch_and(!flags, AcqRel) & flags != 0
    }

    /// The two ends of a new channel that suits this one's transport.
    pub(crate) fn sibling_pair(&self) -> Result<(LooseEnd, LooseEnd), Error> {
        if let Some(carrier) = &self.carrier {
            return carrier.pair(self.config);
        }
        let (near, far) = Self::pair(self.config, 0)?;
        far.side.max_buffer.store(self.peer.max_buffer.load(Relaxed), Relaxed);
        far.side.is_link.store(self.peer.is_link.load(Relaxed), Relaxed);
        Ok((LooseEnd::new(near), LooseEnd::new(far)))
    }

    /// Counts a call that went straight to this port's handler, or from this port to one.
    #[inline(always)]
    pub(crate) fn count_direct(&self, received: bool) {
        count(if received { &self.counters.direct_received } else { &self.counters.direct_sent }, 1);
    }

    pub(crate) fn stats(&self) -> Stats {
        let Counters { sent, sent_bytes, received, received_bytes, direct_sent, direct_received, refused } =
            &self.counters;
        let [direct_sent, direct_received] = [direct_sent.load(Relaxed), direct_received.load(Relaxed)];
        Stats {
            sent: sent.load(Relaxed) + direct_sent,
            sent_bytes: sent_bytes.load(Relaxed),
            received: received.load(Relaxed) + direct_received,
            received_bytes: received_bytes.load(Relaxed),
            direct: direct_sent + direct_received,
            refused: refused.load(Relaxed),
            in_flight: self.calls().in_flight(),
        }
    }

    /// Sends the call in `frame` to `tracing`.
    #[cold]
    fn tap(&self, _direction: &'static str, _frame: &[u8]) {
        #[cfg(feature = "tracing")]
        if let Some(schema) = self.side.schema.get() {
            let (channel, direction) = (self.id, _direction);
            match udi_core::mei::Call::read(schema.meta, _frame, udi_core::Abi::HOST) {
                Ok(call) => tracing::debug!(target: "udi::tap", channel, direction, tag = call.header.tag, "{call}"),
                Err(error) => tracing::warn!(target: "udi::tap", channel, direction, "{error}"),
            }
        }
    }
}
