//! Spans that follow a call to its handler. It needs the feature `tracing`.
//!
//! A call that is made inside a span has its handler run in an `INFO` span named `handler`, with target
//! `udi` and the field `op`. Within a process, the caller's span is its parent.
//!
//! A span's id means nothing to another process's subscriber. There the handler's span is a root, and its
//! fields `trace_id` and `parent_id` give the caller's [`TraceParent`]. [`set_propagator`] has a tracer
//! such as OpenTelemetry make a real parent of that.

use std::cell::Cell;
use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::pin::Pin;
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing::{Span, dispatcher, info_span};

use crate::error::Error;
use crate::sys::OnDrop;

/// What names a span to another process, as in W3C Trace Context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceParent {
    /// The same for all calls that one call leads to. It is not 0.
    pub trace_id: u128,
    /// The caller's span.
    pub span_id: u64,
    /// Whether the caller's tracer records this trace.
    pub is_sampled: bool,
}

struct Propagator {
    export: fn(&Span) -> Option<TraceParent>,
    import: fn(&Span, TraceParent),
}

static PROPAGATOR: OnceLock<Propagator> = OnceLock::new();

/// A span keeps its parent open, and subscribers close such a chain by recursion. Handlers that post to each
/// other would make an endless one, so after this many a handler's span only follows from its caller's.
const LONGEST_CHAIN: u32 = 64;

/// What a handler's calls take over from the call that it runs for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Ancestry {
    /// The last span on the call's way that is in another process.
    remote: Option<TraceParent>,
    /// How many handlers in this process have led to it.
    handlers: u32,
    /// A task may outlast its handler by far, so its calls are in the trace only if they are in a span.
    is_in_task: bool,
}

std::thread_local! {
    static INHERITED: Cell<Ancestry> = const { Cell::new(Ancestry::NONE) };
}

impl Ancestry {
    const NONE: Self = Self { remote: None, handlers: 0, is_in_task: false };

    /// Passes it to the calls that are made until the result is dropped.
    fn enter(self) -> impl Sized {
        let outer = INHERITED.replace(self);
        OnDrop(move || INHERITED.set(outer))
    }
}

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Has a task that a handler spawns go on where that handler stands in its trace.
pub(crate) fn bequeath(mut task: Task) -> Task {
    let ancestry = INHERITED.get();
    if ancestry == Ancestry::NONE {
        return task;
    }
    let ancestry = Ancestry { is_in_task: true, ..ancestry };
    Box::pin(poll_fn(move |cx| {
        let _entered = ancestry.enter();
        task.as_mut().poll(cx)
    }))
}

/// Joins this process to a tracer that has ids of its own. `export` names a caller's span. `import` is
/// given a handler's span before that is entered, and its caller in another process.
///
/// # Errors
/// [`Error::Invalid`] if it has been set before.
pub fn set_propagator(export: fn(&Span) -> Option<TraceParent>, import: fn(&Span, TraceParent)) -> Result<(), Error> {
    PROPAGATOR.set(Propagator { export, import }).map_err(|_| Error::Invalid("a propagator has been set already"))
}

impl TraceParent {
    /// What a call that is made here would give a handler in another process. Log it to match the two up.
    ///
    /// With no propagator, `span_id` is the current span's own id.
    pub fn current() -> Option<Self> {
        Trace::current()?.parent()
    }
}

/// As W3C's header `traceparent`, whose ids are written as a handler's span has them.
impl fmt::Display for TraceParent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "00-{:032x}-{:016x}-{:02x}", self.trace_id, self.span_id, u8::from(self.is_sampled))
    }
}

/// A call's place in a trace.
#[derive(Clone, Debug)]
pub(crate) struct Trace {
    /// The caller's, unless the call has come from another process.
    span: Span,
    ancestry: Ancestry,
}

/// Whether there is a subscriber. It is all that a call pays if there is none.
#[inline(always)]
pub(crate) fn is_on() -> bool {
    LevelFilter::current() != LevelFilter::OFF
}

impl Trace {
    pub(crate) fn current() -> Option<Self> {
        let trace = Self { span: Span::current(), ancestry: INHERITED.get() };
        (!trace.span.is_disabled() || trace.ancestry.remote.is_some() && !trace.ancestry.is_in_task).then_some(trace)
    }

    pub(crate) fn from_remote(parent: TraceParent) -> Self {
        Self { span: Span::none(), ancestry: Ancestry { remote: Some(parent), ..Ancestry::NONE } }
    }

    /// What to tell another process.
    pub(crate) fn parent(&self) -> Option<TraceParent> {
        static PROCESS: OnceLock<u64> = OnceLock::new();
        let Some(id) = self.span.id() else { return self.ancestry.remote };
        let span_id = id.into_u64();
        let own = || {
            let process = PROCESS.get_or_init(|| RandomState::new().hash_one(0)) ^ u64::from(std::process::id());
            let first =
                TraceParent { trace_id: u128::from(process) << 64 | u128::from(span_id), span_id, is_sampled: true };
            TraceParent { span_id, ..self.ancestry.remote.unwrap_or(first) }
        };
        PROPAGATOR.get().and_then(|propagator| (propagator.export)(&self.span)).or_else(|| Some(own()))
    }

    /// Makes the span of the handler of `op`. If that is filtered out, the caller's stands in.
    pub(crate) fn for_handler(self, metalanguage: &str, op: &str) -> Self {
        let op = format_args!("{}.{}", metalanguage.escape_debug(), op.escape_debug());
        let handlers = (self.ancestry.handlers + 1) % LONGEST_CHAIN;
        let is_cut = handlers == 0;
        // Only the caller's subscriber knows the caller's span, and this thread may have another.
        let child = self.span.with_subscriber(|(id, subscriber)| {
            let parent = Some(id.clone()).filter(|_| !is_cut);
            dispatcher::with_default(subscriber, || info_span!(target: "udi", parent: parent, "handler", op))
        });
        let span = child.or_else(|| {
            let parent = self.ancestry.remote?;
            let trace_id = format_args!("{:032x}", parent.trace_id);
            let parent_id = format_args!("{:016x}", parent.span_id);
            let span = info_span!(target: "udi", parent: None, "handler", op, trace_id, parent_id);
            PROPAGATOR.get().inspect(|propagator| (propagator.import)(&span, parent));
            Some(span)
        });
        let span = match span.unwrap_or_else(Span::none) {
            span if is_cut => span.follows_from(&self.span).clone(),
            span if span.is_disabled() => self.span,
            span => span,
        };
        Self { span, ancestry: Ancestry { handlers, is_in_task: false, ..self.ancestry } }
    }

    /// Runs `code` as part of this trace.
    pub(crate) fn enter(&self, code: &mut dyn FnMut()) {
        let _entered = self.ancestry.enter();
        self.span.in_scope(code);
    }
}
