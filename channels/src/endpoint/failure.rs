//! Learning whether an end fails, without keeping it open. The management agent watches bindings so.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::{Channel, EndpointRef, Monitor};
use crate::error::Error;

/// Ready once an end is over. It gives the cause if the channel failed, and [`Error::Closed`] if
/// [`Channel::close`] ended it here. It gives nothing if the end was dropped, or its peer closed in order.
///
/// It reads nothing, so it learns of the peer's failure only when the end's holder does.
#[doc(hidden)]
pub struct Failure(EndpointRef);

impl Channel {
    /// An end wakes only the future that was polled last.
    #[doc(hidden)]
    pub fn __failure(&self) -> Failure {
        Failure(self.endpoint().to_ref())
    }
}

impl Monitor {
    /// Whether anybody still has the end, or a sender on it.
    #[doc(hidden)]
    pub fn __is_held(&self) -> bool {
        self.endpoint().is_some_and(|endpoint| !endpoint.state.lock().is_released)
    }

    /// Whether neither end has closed.
    #[doc(hidden)]
    pub fn __is_open(&self) -> bool {
        self.endpoint().is_some_and(|endpoint| !endpoint.is_closed())
    }
}

impl Future for Failure {
    type Output = Option<Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if self.0.is_inherited() {
            return Poll::Ready(Some(Error::INHERITED));
        }
        let waker = cx.waker().clone();
        let mut state = self.0.state.lock();
        let Some(cause) = state.life.cause() else {
            let _earlier = state.watcher.replace(waker);
            drop(state);
            return Poll::Pending;
        };
        let is_failure = !matches!(cause, Error::Closed) || state.is_closed_by_hand && state.life.has_hung_up();
        Poll::Ready(is_failure.then(|| cause.clone()))
    }
}
