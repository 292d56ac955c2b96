//! What a call takes along from its caller: a deadline, and a place in a trace.
//!
//! That is a handle which no field names, so it keeps to its frame through every queue and forwarder,
//! and a call without one pays nothing. It comes after the call's own handles, and before an
//! envelope's buffer. Each transport has its own way to carry it.

use std::cell::Cell;
use std::time::{Duration, Instant};

use udi_core::Abi;
use udi_core::frame::{Header, Kind, MAX_HANDLES};

use super::{Channel, Endpoint, Frame, Handle, Handles, Nesting, RequestId};
use crate::protocol::Refusal;
use crate::ring::slot_len;
use crate::sys::{OnDrop, local_cell};
#[cfg(feature = "tracing")]
use crate::trace::{self, Trace, TraceParent};

/// The bytes of a context as it leaves the process: the time left, and then a trace's ids and flags.
pub(crate) const CONTEXT_LEN: usize = 8 + 16 + 8 + 1;
const NO_DEADLINE: u64 = u64::MAX;

local_cell! {
    /// It holds only while the innermost [`Nesting`] says so, since any region may run inside a handler.
    static DEADLINE: Option<Instant> = None;
}

/// The time by which the running handler's caller wants its answer, if there is one.
///
/// A caller sets it with [`with_timeout`](crate::WithTimeout::with_timeout). Requests that the handler
/// makes inherit it, and tasks that it spawns do not.
pub fn deadline() -> Option<Instant> {
    if Nesting::has_deadline() { DEADLINE.with(Cell::get) } else { None }
}

local_cell! {
    static EXPIRING: Option<RequestId> = None;
}

/// Runs `drop_handler` for a request whose deadline has passed.
pub(crate) fn expire(request: RequestId, drop_handler: impl FnOnce()) {
    let outer = EXPIRING.with(|expiring| expiring.replace(Some(request)));
    let _restore = OnDrop(|| EXPIRING.with(|expiring| expiring.set(outer)));
    drop_handler();
}

/// Whether that is why the responder of `request` is being dropped. The handler may also own those of others.
pub(crate) fn is_expiring(request: RequestId) -> bool {
    EXPIRING.with(Cell::get) == Some(request)
}

/// What a call takes along. Only the library's forwarders see one.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct CallContext {
    pub(crate) deadline: Option<Instant>,
    #[cfg(feature = "tracing")]
    trace: Option<Box<Trace>>,
}

/// A quick test of whether a one-way call may need a context.
#[inline(always)]
pub(crate) fn is_tracing() -> bool {
    #[cfg(feature = "tracing")]
    return trace::is_on();
    #[cfg(not(feature = "tracing"))]
    false
}

impl Channel {
    /// And whether a request may.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn may_need_context(&self) -> bool {
        self.timeout().is_some() || Nesting::has_deadline() || is_tracing()
    }

    /// The deadline of a request that is made now.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let own = self.timeout().and_then(|timeout| Instant::now().checked_add(timeout));
        match (own, deadline()) {
            (Some(own), Some(inherited)) => Some(own.min(inherited)),
            (own, inherited) => own.or(inherited),
        }
    }
}

impl CallContext {
    /// That of a call which is made here, if it needs one.
    pub(crate) fn new(deadline: Option<Instant>) -> Option<Self> {
        #[cfg(feature = "tracing")]
        if let Some(trace) = is_tracing().then(Trace::current).flatten() {
            return Some(Self { deadline, trace: Some(Box::new(trace)) });
        }
        Some(Self {
            deadline: Some(deadline?),
            #[cfg(feature = "tracing")]
            trace: None,
        })
    }

    pub(crate) fn of(handles: &Handles) -> Option<&Self> {
        handles.iter().find_map(|handle| if let Some(Handle::Context(context)) = handle { Some(context) } else { None })
    }

    pub(crate) fn take_from(handles: &mut Handles) -> Option<Self> {
        let at = handles.iter().position(|handle| matches!(handle, Some(Handle::Context(_))))?;
        if let Some(Handle::Context(context)) = handles.remove(at) { Some(context) } else { None }
    }

    pub(crate) fn attach_to(self, frame: &mut Frame<'_>) {
        let at = frame.handles.len() - usize::from(frame.is_envelope());
        frame.handles.insert(at, Some(Handle::Context(self)));
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Runs `code` as the call's handler, or a part of that.
    pub(crate) fn enter(&self, code: &mut dyn FnMut()) {
        let outer = DEADLINE.with(|deadline| deadline.replace(self.deadline));
        let _restore = OnDrop(|| DEADLINE.with(|deadline| deadline.set(outer)));
        let _nesting = Nesting::with_deadline(self.deadline.is_some());
        #[cfg(feature = "tracing")]
        if let Some(trace) = &self.trace {
            return trace.enter(code);
        }
        code();
    }

    /// Little-endian. The time is in microseconds, rounded up so that a handler never gives up before its caller.
    pub(crate) fn to_bytes(&self) -> [u8; CONTEXT_LEN] {
        let micros = |deadline: Instant| deadline.saturating_duration_since(Instant::now()).as_nanos().div_ceil(1000);
        let left = self.deadline.and_then(|deadline| u64::try_from(micros(deadline)).ok());
        let mut bytes = [0; CONTEXT_LEN];
        bytes[..8].copy_from_slice(&left.unwrap_or(NO_DEADLINE).to_le_bytes());
        #[cfg(feature = "tracing")]
        if let Some(parent) = self.trace.as_ref().and_then(|trace| trace.parent()) {
            bytes[8..24].copy_from_slice(&parent.trace_id.to_le_bytes());
            bytes[24..32].copy_from_slice(&parent.span_id.to_le_bytes());
            bytes[32] = parent.is_sampled.into();
        }
        bytes
    }

    /// `waited` is how long ago the bytes were made, as far as that is known.
    pub(crate) fn from_bytes(bytes: &[u8; CONTEXT_LEN], waited: Duration) -> Self {
        let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
        let mut context = Self::default();
        if word(0) != NO_DEADLINE {
            context.deadline = Instant::now().checked_add(Duration::from_micros(word(0)).saturating_sub(waited));
        }
        #[cfg(feature = "tracing")]
        if let trace_id @ 1.. = u128::from(word(1)) | u128::from(word(2)) << 64 {
            let parent = TraceParent { trace_id, span_id: word(3), is_sampled: bytes[32] & 1 != 0 };
            context.trace = Some(Box::new(Trace::from_remote(parent)));
        }
        context
    }
}

impl Endpoint {
    /// Whether a frame of `len` bytes, with this many `handles` of its own, can take a context along.
    /// If not it goes without, rather than fail.
    pub(crate) fn has_room_for_context(&self, len: usize, handles: usize) -> bool {
        let fits = |len, handles| handles <= MAX_HANDLES && slot_len(len, handles) <= self.out.max_slot();
        self.limits.takes_envelopes() && (fits(len, handles + 1) || fits(Header::size(Abi::HOST), handles + 2))
    }

    /// Gives the context for the handler of a call that has come with `context`. If the call's
    /// deadline has passed it is refused instead.
    pub(crate) fn begin(&self, header: Header, mut context: CallContext) -> Option<CallContext> {
        if header.kind != Kind::Request {
            context.deadline = None;
        } else if context.has_expired() {
            self.refuse(header.tag, Refusal::Expired);
            return None;
        }
        #[cfg(feature = "tracing")]
        if let Some(schema) = self.schema() {
            let op = schema.meta.op(header.ops_num, header.vec_idx).map_or("", |op| op.op_name);
            context.trace = context.trace.map(|trace| Box::new(trace.for_handler(schema.meta.name, op)));
        }
        Some(context)
    }
}
