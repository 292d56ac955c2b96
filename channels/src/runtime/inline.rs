//! Tasks with no executor: whoever wakes one polls it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use crate::sync::Mutex;

type Boxed = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The future is out of the mutex while it is polled. The flag says that it was woken meanwhile.
struct Inline(Mutex<(Option<Boxed>, bool)>);

/// Starts a future that never blocks and does little at a time. It lives as long as its wakers.
pub(crate) fn run_inline(future: impl Future<Output = ()> + Send + 'static) {
    Arc::new(Inline(Mutex::new((Some(Box::pin(future)), false)))).wake();
}

impl Wake for Inline {
    fn wake(self: Arc<Self>) {
        let mut state = self.0.lock();
        let Some(mut future) = state.0.take() else {
            state.1 = true;
            return;
        };
        let waker = Waker::from(self.clone());
        loop {
            state.1 = false;
            drop(state);
            if super::threads::detached(|| future.as_mut().poll(&mut Context::from_waker(&waker))).is_ready() {
                return;
            }
            state = self.0.lock();
            if !state.1 {
                state.0 = Some(future);
                return;
            }
        }
    }
}
