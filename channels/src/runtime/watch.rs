//! A value whose changes can be awaited.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};

use super::budget::Charge;
use super::waiters::{Ticket, Waiters};
use crate::sys::{Lock, Wakers};

#[derive(Clone)]
pub(crate) struct Watch<T>(Arc<Lock<State<T>>>);

struct State<T> {
    value: T,
    waiters: Waiters,
}

/// One future's place among the waiters.
struct Place<'a, T>(&'a Watch<T>, Ticket);

impl<T: Copy> Watch<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Arc::new(Lock::new(State { value, waiters: Waiters::default() })))
    }

    pub(crate) fn get(&self) -> T {
        self.0.lock().value
    }

    pub(crate) fn update(&self, change: impl FnOnce(T) -> T) {
        let mut wakers = Wakers::default();
        let mut state = self.0.lock();
        state.value = change(state.value);
        wakers.extend(state.waiters.drain());
    }

    /// Waits until `pick` makes something of the value.
    pub(crate) async fn until<R>(&self, pick: impl Fn(T) -> Option<R>) -> R {
        let mut place = Place(self, Ticket::default());
        let mut charge = Charge::Due;
        poll_fn(|cx| {
            ready!(charge.poll(cx.waker()));
            let waker = cx.waker().clone();
            let mut state = self.0.lock();
            let picked = pick(state.value);
            let _waker = if picked.is_none() { state.waiters.join(&mut place.1, waker) } else { Some(waker) };
            drop(state);
            picked.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

impl<T> Drop for Place<'_, T> {
    fn drop(&mut self) {
        let _waker = self.0.0.lock().waiters.leave(&mut self.1);
    }
}
