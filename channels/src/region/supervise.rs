//! What surrounds a handler whose call has a context, or whose region drains or survives panics.
//!
//! Nothing here is generic, and no other call comes this way.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

use udi_core::frame::Kind;

use super::handlers::Fault;
use super::tasks::{Boxed, Task};
use crate::endpoint::{CallContext, ChannelId, Endpoint, Frame, RequestId, expire};
use crate::protocol::Refusal;
use crate::runtime::{Sleep, sleep_until};

/// A driver and one of its ends, of any types.
pub(super) trait Dispatcher {
    fn dispatch(&mut self, frame: Frame<'_>) -> Result<(), Fault>;
    /// Whether the last call has got as far as an answer, or a responder that owes one.
    fn has_answered(&self) -> bool;
    /// The async handler that the last call has made.
    fn started(&mut self) -> &mut Option<Task>;
}

/// Gives a call to its handler, unless it is too late for that.
pub(super) fn supervise(endpoint: &Endpoint, frame: Frame<'_>, dispatcher: &mut dyn Dispatcher) -> Result<(), Fault> {
    let header = frame.header;
    if !endpoint.admits(header) {
        return Ok(());
    }
    let context = match CallContext::take_from(frame.handles).map(|context| endpoint.begin(header, context)) {
        Some(None) => return Ok(()),
        begun => begun.flatten(),
    };
    endpoint.track_streams(frame.handles);
    let mut handled = Ok(());
    let mut dispatch = || handled = dispatcher.dispatch(Frame { handles: frame.handles, ..frame });
    let has_returned = match &context {
        Some(context) => contain(endpoint.survives_panics(), &mut || context.enter(&mut dispatch)),
        None => contain(endpoint.survives_panics(), &mut dispatch),
    };
    if !has_returned && header.kind == Kind::Request && !dispatcher.has_answered() {
        endpoint.refuse(header.tag, Refusal::Panicked);
    }
    if let Some(context) = context
        && let Some(task) = dispatcher.started().take()
    {
        let timer = context.deadline.map(sleep_until);
        let request = RequestId { channel: ChannelId(endpoint.id), tag: header.tag };
        let future = Box::pin(InContext { handler: Some(task.future), context, timer, request });
        *dispatcher.started() = Some(Task { future, ..task });
    }
    handled
}

/// Runs `code`, and says whether it returned. A panic goes no further if the region `survives` those.
pub(super) fn contain(survives: bool, code: &mut dyn FnMut()) -> bool {
    if survives {
        return catch_unwind(AssertUnwindSafe(code)).is_ok();
    }
    code();
    true
}

/// An async handler that runs in its call's context, and is dropped at its deadline.
struct InContext {
    handler: Option<Boxed>,
    context: CallContext,
    timer: Option<Sleep>,
    request: RequestId,
}

impl Future for InContext {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { handler, context, timer, request } = self.get_mut();
        context.enter(&mut || {
            let has_expired = context.has_expired();
            if !has_expired && handler.as_mut().is_none_or(|handler| handler.as_mut().poll(cx).is_ready()) {
                *handler = None;
            } else if has_expired || timer.as_mut().is_some_and(|timer| Pin::new(timer).poll(cx).is_ready()) {
                expire(*request, || *handler = None);
            }
        });
        if handler.is_none() { Poll::Ready(()) } else { Poll::Pending }
    }
}
