//! Runs the handshakes of a listener side by side, so that a silent client holds up nobody.

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::fd::Interest;
use super::timer::{Sleep, sleep, sleep_until};
use crate::error::Error;

/// How many handshakes may be under way. Beyond that, the oldest gives way once it has had `GRACE`.
const MAX_PENDING: usize = 128;
const GRACE: Duration = Duration::from_secs(1);
/// How long to leave the socket alone after an error, such as running out of descriptors.
const BACK_OFF: Duration = Duration::from_millis(100);

/// Gives `None` for a client that left without a word, as a probe does.
pub(crate) type Handshake<T> = Pin<Box<dyn Future<Output = Option<Result<T, Error>>> + Send>>;

pub(crate) struct Accepting<T> {
    pending: VecDeque<(Instant, Handshake<T>)>,
    interest: Interest,
    pause: Option<Sleep>,
}

impl<T> Accepting<T> {
    pub(crate) fn new() -> Self {
        Self { pending: VecDeque::new(), interest: Interest::read(), pause: None }
    }

    /// Is ready with the next handshake to end. `accept` takes a connection from `socket`.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        socket: BorrowedFd<'_>,
        mut accept: impl FnMut() -> io::Result<Handshake<T>>,
    ) -> Poll<Result<T, Error>> {
        let mut at = 0;
        for _ in 0..MAX_PENDING {
            while let Some((_, handshake)) = self.pending.get_mut(at) {
                let Poll::Ready(outcome) = handshake.as_mut().poll(cx) else {
                    at += 1;
                    continue;
                };
                self.pending.remove(at);
                if let Some(outcome) = outcome {
                    return Poll::Ready(outcome);
                }
            }
            if let Some((oldest, _)) = self.pending.front().filter(|_| self.pending.len() == MAX_PENDING) {
                self.pause = Some(sleep_until(*oldest + GRACE));
            }
            if self.pause.as_mut().is_some_and(|pause| Pin::new(pause).poll(cx).is_pending()) {
                return Poll::Pending;
            }
            self.pause = None;
            match accept() {
                Ok(handshake) => {
                    if self.pending.len() == MAX_PENDING {
                        self.pending.pop_front();
                        at -= 1;
                    }
                    self.pending.push_back((Instant::now(), handshake));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.interest.arm(socket, cx.waker())?;
                    return Poll::Pending;
                }
                Err(error) => {
                    self.pause = Some(sleep(BACK_OFF));
                    return Poll::Ready(Err(error.into()));
                }
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}
