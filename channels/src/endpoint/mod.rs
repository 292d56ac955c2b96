//! One end of a channel, without types: two rings, and the rules for using them.
//!
//! An endpoint has no thread. Whoever needs something done, or makes it possible, does it. Read this
//! page before you change any file here; the rules themselves are plain data in `protocol`.
//!
//! # Its parts
//! | Part | Guarded by | Holds |
//! |---|---|---|
//! | the sending half (`write`) | the *writer* role | the outgoing ring's producer |
//! | the receiving half (`read`) | the *reader* role | the incoming ring's consumer, and the inbox |
//! | the state (`state`) | a short lock | the queue and table of calls, the lifecycle, offers, wakers |
//!
//! The fast paths look at [`Status`], a copy of the state in a few bits that is rewritten under the
//! lock whenever the state changes. It decides only which path is taken.
//!
//! # Lock order, and what may run where
//! The order is reader, writer, state. Only the state's lock is ever waited for. Nothing runs under
//! it but `protocol`: wakers and packets are handed out, and woken or dropped afterwards.
//!
//! A role may be held for long, so a thread that finds one taken leaves its work to the holder: a
//! frame goes into the queue, or a read is asked for. **Whoever gives up a role must then look
//! whether it is wanted**, which the guards `Writing` and [`Reading`] do when dropped.
//!
//! A `_with` closure that fills a slot runs under the writer role, and later frames queue behind it.
//! One that fills a packet runs under none. Nor does a `recv` or `read` closure: it gets a [`Parcel`],
//! which is a copy or a slot on loan, while others read on. A region keeps the reader role while its
//! handlers run, because on its ends an answer must not pass the calls before it.
//!
//! # Sending (`write`, `queue`)
//! A frame goes straight into the ring if the queue is empty, the writer is free and there is room.
//! Otherwise it is marshalled into a [`Packet`] and queued. Whoever frees room, brings an answer or
//! gives up the writer role then *flushes*: it writes what it can, and wakes those it has served.
//! A reader does that once it has given up its role, and a region after each frame.
//!
//! ```text
//! request:  Queued -> InFlight -> Answered     or Orphaned, if its future is dropped in flight
//! one-way:  Queued -> Sent                     or Invited, if it is last in line
//!           Aside -> Queued or Invited       if it was made only to yield (`aside`)
//! either:   Queued -> Unsent                   if the channel ends, or its future takes it out
//! ```
//!
//! A frame is *accepted* if its sender has been told that it is sent: a post, a spawn, or any call that
//! only another writer kept out of the ring. Nothing takes it back. Such a request is `InFlight` while
//! still in the queue.
//!
//! A frame that is too large for a slot travels in a buffer, behind an envelope (`envelope`).
//!
//! # Receiving (`read`, `parcel`, `receive`, `watch`)
//! A caller reads the ring for its own answer, and hands other callers theirs on the way. Calls that
//! it meets go to the inbox, which puts the ring on *hold*: the peer then sends only urgent frames.
//!
//! Once a caller sleeps, the endpoint *listens*: while `is_listening` is set, either the ring's
//! signal is armed or a read is under way or asked for. The thread that commits a frame then does the
//! reading, so no future depends on another being polled. A peer in this process goes one better, and
//! hands a sleeper its answer without the ring (`answer`).
//!
//! # Running short (`shortage`)
//! A frame whose handles cannot cross to another process yet stops its direction, until a timer
//! tries it again. It is a queue's first frame, or a ring that reads as empty.
//!
//! # Streams, deadlines and drains (`stream`, `context`, `drain`)
//! A stream is a channel with one user at each end, which allows a shorter way to its items. A deadline
//! or a span is a handle in its call's frame. A region that drains asks each end what it still owes.
//! None of them adds a state to the diagrams here.
//!
//! # The end of a channel (`close`, `closed`)
//! The two directions end separately, and neither ever goes back.
//!
//! ```text
//! this end:  Open -> HungUp or Closed     queued futures fail; a `Close` follows what was accepted
//! inbound:   Open -> Ended                the peer's `Close` is read; requests in flight fail
//!            Open -> Cut -> Ended         the transport has died; the ring is read to its end first
//! receiver:  ByHand -> Region, Raw, Forwarder or Nobody
//! ```
//!
//! An end that closes also sets its incoming ring's `abandoned` word, so that the peer stops
//! sending before it has read the `Close`.
//!
//! In a forked child, an end that leads out of the process is *inherited*. Only its status says so.
//! It then reads as closed and ended, and touches neither ring.

mod answer;
mod aside;
mod channel;
mod close;
mod closed;
mod context;
mod drain;
mod envelope;
mod failure;
mod frames;
mod greeting;
mod host;
mod mishap;
mod packet;
#[allow(unsafe_code)]
mod pair;
mod parcel;
mod queue;
mod read;
mod receive;
mod requests;
mod shortage;
mod spawn;
mod state;
mod stream;
mod transport;
mod watch;
mod write;

use std::any::Any;
use std::sync::{Arc, OnceLock};

pub(crate) use aside::may_have_stood_aside;
pub use channel::{Channel, ChannelId, LooseEnd, Monitor, RequestId, Stats};
#[cfg(udi_linux)]
pub(crate) use context::CONTEXT_LEN;
pub use context::{CallContext, deadline};
pub(crate) use context::{expire, is_expiring, is_tracing};
pub(crate) use drain::{Owed, Token};
pub(crate) use envelope::{contents, is_envelope};
pub(crate) use host::{Direct, DirectCounters, DirectRow, Host, Inside, Manner, Nesting, ROAMING, note_roaming_here};
pub use packet::Handle;
pub(crate) use packet::{Frame, Handles, Packet, Payload, buffer_bytes};
pub(crate) use pair::{EndpointRef, WeakEndpoint};
pub(crate) use parcel::{Arrival, Detach, Parcel};
pub(crate) use queue::{Departure, IfFull};
pub(crate) use read::{Reading, Step};
pub(crate) use requests::{Answer, Expected, Opened, Pending};
use state::{State, Status};
pub(crate) use stream::LANE_INDEX;
pub(crate) use transport::{Destination, Import, Imported, Preserved, Transport};
#[cfg(any(udi_linux, loom))]
pub(crate) use transport::{Export, Unexported};

use crate::config::Config;
use crate::protocol::Schema;
use crate::ring::{Consumer, Producer, Ring};
use crate::runtime::spin::Spinner;
use crate::sys::{AtomicU32, Hint, Lock, OwnLine};

/// The fields are in the order of their use: those that every call reads and none writes, then one
/// group of cache lines for each party that writes, then the rest.
#[repr(C, align(64))]
pub(crate) struct Endpoint {
    status: AtomicU32,
    out: Arc<Ring>,
    inward: Arc<Ring>,
    /// What the peer has told this end about itself.
    peer_hints: host::PeerHints,
    kin: pair::Kin,
    transport: Option<Arc<dyn Transport>>,
    /// The region that serves this end.
    host: OnceLock<Arc<dyn Host>>,
    pub(crate) config: Config,

    sending: OwnLine<write::SendingHalf>,
    receiving: OwnLine<read::ReceivingHalf>,
    state: OwnLine<Lock<State>>,
    /// Counts the answers that were put in the table, so that a spinning caller need not lock it.
    deliveries: Hint,
    answer_spinner: Spinner,
    room_spinner: Spinner,
    direct: OwnLine<DirectCounters>,

    pub(crate) id: u64,
    schema: OnceLock<Schema>,
    /// What the far side of this end's transport takes.
    limits: transport::Limits,
    refused: Hint,
    /// 1 for an end of a stream, which transports carry more cheaply than other channels.
    is_stream: Hint,
    /// If the endpoint only stands in for an end that a transport has made, what that must pass.
    #[cfg_attr(not(udi_linux), allow(dead_code))]
    pub(crate) stands_for: OnceLock<Box<dyn Any + Send + Sync>>,
}

/// The rings of one endpoint.
pub(crate) struct Rings {
    pub(crate) producer: Producer<Option<Handle>>,
    pub(crate) consumer: Consumer<Option<Handle>>,
}

impl Endpoint {
    fn new(rings: Rings, config: Config, kin: pair::Kin, transport: Option<Arc<dyn Transport>>) -> Self {
        Self {
            status: AtomicU32::new(0),
            out: rings.producer.ring().clone(),
            inward: rings.consumer.ring().clone(),
            peer_hints: host::PeerHints::new(transport.is_some()),
            kin,
            host: OnceLock::new(),
            config,
            sending: OwnLine(write::SendingHalf::new(rings.producer)),
            receiving: OwnLine(read::ReceivingHalf::new(rings.consumer, config, transport.is_some())),
            transport,
            state: OwnLine(Lock::new(State::new(config))),
            deliveries: Hint::new(0),
            answer_spinner: Spinner::new(config.wait),
            room_spinner: Spinner::new(config.wait),
            direct: OwnLine::default(),
            id: crate::sys::unique(),
            schema: OnceLock::new(),
            limits: transport::Limits::default(),
            refused: Hint::new(0),
            is_stream: Hint::new(0),
            stands_for: OnceLock::new(),
        }
    }

    /// Each way for a frame to travel has its own counters, which need no read-modify-write.
    pub(crate) fn stats(&self) -> Stats {
        let mut stats = Stats { refused: self.refused.get(), ..Stats::default() };
        self.sending.count(&mut stats);
        self.receiving.count(&mut stats);
        self.direct.count_as_handler(&mut stats);
        let state = self.state.lock();
        stats.in_flight = state.calls.in_flight();
        stats.received += state.handed_over.frames;
        stats.received_bytes += state.handed_over.bytes;
        drop(state);
        if let Some(peer) = self.peer() {
            peer.direct.count_as_caller(&mut stats);
            let handed_over = peer.state.lock().handed_over;
            stats.sent += handed_over.frames;
            stats.sent_bytes += handed_over.bytes;
        }
        stats
    }

    /// Sends the call in `frame` to `tracing`.
    #[cold]
    fn tap(&self, _direction: &'static str, _frame: Frame<'_>) {
        #[cfg(feature = "tracing")]
        if let Some(schema) = self.schema.get() {
            let channel = self.id;
            let direction = _direction;
            match udi_core::mei::Call::read(schema.meta, _frame.whole(), udi_core::Abi::HOST) {
                Ok(call) => tracing::debug!(target: "udi::tap", channel, direction, tag = _frame.header.tag, "{call}"),
                Err(udi_core::frame::FrameError::TooMuchMemory) => {
                    let header = _frame.header;
                    let op = schema.meta.op(header.ops_num, header.vec_idx).map_or("", |op| op.op_name);
                    let name = format_args!("{}.{}", schema.meta.name.escape_debug(), op.escape_debug());
                    let len = _frame.whole().len();
                    tracing::debug!(target: "udi::tap", channel, direction, tag = header.tag, "{name} ({len} bytes)");
                }
                Err(error) => tracing::warn!(target: "udi::tap", channel, direction, "{error}"),
            }
        }
    }
}
