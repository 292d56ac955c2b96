//! Ways to run futures side by side in one task.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};

use crate::runtime::ready::{PartWaker, ReadyQueue};
use crate::runtime::standing_in;

/// Awaits `first` or `second`, whichever is ready sooner.
pub(super) async fn race<T>(first: impl Future<Output = T>, second: impl Future<Output = T>) -> T {
    let mut first = pin!(first);
    let mut second = pin!(second);
    poll_fn(|cx| match first.as_mut().poll(cx) {
        Poll::Pending => second.as_mut().poll(cx),
        ready => ready,
    })
    .await
}

/// Awaits both `first` and `second`.
pub(super) async fn both(first: impl Future<Output = ()>, second: impl Future<Output = ()>) {
    let mut first = pin!(Some(first));
    let mut second = pin!(Some(second));
    poll_fn(|cx| {
        if first.as_mut().as_pin_mut().is_some_and(|first| first.poll(cx).is_ready()) {
            first.set(None);
        }
        if second.as_mut().as_pin_mut().is_some_and(|second| second.poll(cx).is_ready()) {
            second.set(None);
        }
        if first.is_none() && second.is_none() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

/// Polls `future` only when it has been woken, and not whenever its task is. It is for one that is
/// seldom ready and dear to poll, beside busy ones.
pub(super) async fn when_woken<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    let ready = ReadyQueue::new();
    let (part, waker) = PartWaker::new((), &ready);
    waker.wake_by_ref();
    poll_fn(|cx| {
        if ready.sleep(cx.waker()) {
            return Poll::Pending;
        }
        ready.collect(&mut Vec::new());
        part.is_queued.reset();
        let polled = standing_in(cx.waker(), &waker, || future.as_mut().poll(&mut Context::from_waker(&waker)));
        if polled.is_pending() && !ready.sleep(cx.waker()) {
            cx.waker().wake_by_ref();
        }
        polled
    })
    .await
}
