//! Spans that follow a call to its handler. It needs the feature `tracing`.
//!
//! A call that is made inside a span has its handler run in an `INFO` span named `handler`, with target
//! `udi` and the field `op`. Within a process, the caller's span is its parent.
//!
//! A span's id means nothing to another process's subscriber. There the handler's span is a root, and its
//! fields `trace_id` and `parent_id` give the caller's [`TraceParent`]. [`set_propagator`] has a tracer
//! such as OpenTelemetry make a real parent of that.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing::{Span, dispatcher, info_span};

use crate::error::Error;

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

std::thread_local! {
    /// The trace of the handler that is running, if that came from another process.
    static INHERITED: std::cell::Cell<Option<TraceParent>> = const { std::cell::Cell::new(None) };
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

/// A call's place in a trace.
#[derive(Clone, Debug)]
pub(crate) struct Trace {
    /// The caller's, unless the call has come from another process.
    span: Span,
    /// The last span on the call's way that is in another process.
    remote: Option<TraceParent>,
}

/// Whether there is a subscriber. It is all that a call pays if there is none.
#[inline(always)]
pub(crate) fn is_on() -> bool {
    LevelFilter::current() != LevelFilter::OFF
}

impl Trace {
    pub(crate) fn current() -> Option<Self> {
        let trace = Self { span: Span::current(), remote: INHERITED.get() };
        (!trace.span.is_disabled() || trace.remote.is_some()).then_some(trace)
    }

    pub(crate) fn from_remote(parent: TraceParent) -> Self {
        Self { span: Span::none(), remote: Some(parent) }
    }

    /// What to tell another process.
    pub(crate) fn parent(&self) -> Option<TraceParent> {
        static PROCESS: OnceLock<u64> = OnceLock::new();
        let Some(id) = self.span.id() else { return self.remote };
        let span_id = id.into_u64();
        let own = || {
            let process = PROCESS.get_or_init(|| RandomState::new().hash_one(0)) ^ u64::from(std::process::id());
            let first =
                TraceParent { trace_id: u128::from(process) << 64 | u128::from(span_id), span_id, is_sampled: true };
            TraceParent { span_id, ..self.remote.unwrap_or(first) }
        };
        PROPAGATOR.get().and_then(|propagator| (propagator.export)(&self.span)).or_else(|| Some(own()))
    }

    /// Makes the span of the handler of `op`. If that is filtered out, the caller's stands in.
    pub(crate) fn for_handler(self, metalanguage: &str, op: &str) -> Self {
        let op = format_args!("{}.{}", metalanguage.escape_debug(), op.escape_debug());
        // Only the caller's subscriber knows the caller's span, and this thread may have another.
        let child = self.span.with_subscriber(|(id, subscriber)| {
            dispatcher::with_default(subscriber, || info_span!(target: "udi", parent: id, "handler", op))
        });
        let span = child.or_else(|| {
            let parent = self.remote?;
            let trace_id = format_args!("{:032x}", parent.trace_id);
            let parent_id = format_args!("{:016x}", parent.span_id);
            let span = info_span!(target: "udi", parent: None, "handler", op, trace_id, parent_id);
            PROPAGATOR.get().inspect(|propagator| (propagator.import)(&span, parent));
            Some(span)
        });
        Self { span: span.filter(|span| !span.is_disabled()).unwrap_or(self.span), remote: self.remote }
    }

    /// Runs `code` as part of this trace.
    pub(crate) fn enter(&self, code: &mut dyn FnMut()) {
        let outer = INHERITED.replace(self.remote);
        let _restore = crate::sys::OnDrop(|| INHERITED.set(outer));
        self.span.in_scope(code);
    }
}
