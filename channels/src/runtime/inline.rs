//! Tasks with no executor: whoever wakes one polls it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use crate::sys::Mutex;

type Boxed = Pin<Box<dyn Future<Output = ()> + Send>>;

struct Inline(Mutex<State>);

struct State {
    /// It is out of the mutex while it is polled.
    future: Option<Boxed>,
    /// Whether it was woken meanwhile.
    is_woken: bool,
}

/// Starts a future that never blocks and does little at a time. It lives as long as its wakers.
pub(crate) fn run_inline(future: impl Future<Output = ()> + Send + 'static) {
    Arc::new(Inline(Mutex::new(State { future: Some(Box::pin(future)), is_woken: false }))).wake();
}

impl Wake for Inline {
    fn wake(self: Arc<Self>) {
        let mut state = self.0.lock();
        let Some(mut future) = state.future.take() else {
            state.is_woken = true;
            return;
        };
        let waker = Waker::from(self.clone());
        loop {
            state.is_woken = false;
            drop(state);
            if future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
                return;
            }
            state = self.0.lock();
            if !state.is_woken {
                state.future = Some(future);
                return;
            }
        }
    }
}
