//! An end in its region: the ops vector, and the context that goes with it.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Waker;

use udi_core::frame::{FrameError, Kind};
use udi_core::template::Stub;

use super::direct::{self, Target};
use super::local::Command;
use super::{Context, Event, Local};
use crate::ops::{Handled, decode};
use crate::port::{Frame, Port, Step};
use crate::sync::Ordering::Relaxed;
use crate::{End, Error, OpsVector, RequestId, Serves};

/// How many calls an end may have handled in one round.
const BATCH: usize = 64;

type Backend<D, V, C> = fn(&mut D, &mut Context<'_, D, V, C>, Frame<'_>) -> Result<(), FrameError>;

/// One row of an ops vector: the two ways to a handler.
pub struct Entry<D, V: OpsVector, C> {
    backend: Backend<D, V, C>,
    direct: Stub,
}

impl<D: Send + 'static, V: OpsVector, C: Send + 'static> Entry<D, V, C> {
    /// The row for the op `O`.
    pub const fn of<O: Handled<D, C, M, Vector = V>, M: 'static>() -> Option<Self> {
        let direct = Stub::new(const { &(direct::enter::<O, D, C, M> as direct::Enter<O>) });
        Some(Self { backend: backend::<O, D, C, M>, direct })
    }
}

fn backend<O: Handled<D, C, M>, D, C, M>(
    driver: &mut D,
    cx: &mut Context<'_, D, O::Vector, C>,
    frame: Frame<'_>,
) -> Result<(), FrameError> {
    let tag = frame.header.tag;
    decode::<O>(frame).map(|args| O::handle(driver, cx, args, tag))
}

/// Limits the async handlers of one end. Each running one holds a reference.
pub(super) struct Quota {
    /// Twice the requests in flight, so that requests alone never reach it.
    limit: usize,
    end: Waker,
}

impl Quota {
    #[inline(always)]
    fn is_spent(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > self.limit
    }

    pub(super) fn release(self: Arc<Self>) {
        if self.is_spent() {
            self.end.wake_by_ref();
        }
    }
}

pub(super) enum Progress {
    /// With the number of pauses to leave before the next look, should that find nothing.
    Worked {
        pauses: u32,
    },
    Idle,
    Ended(Box<Error>),
}

/// An [`Anchor`] of any metalanguage.
pub(super) trait Anchored<D>: Any + Send {
    fn port(&self) -> &Port;
    fn direct_stubs(&self) -> fn(u8) -> Option<Stub>;
    fn attach(&mut self, target: Target, waker: &Waker);
    fn run(&mut self, driver: &mut D, region: &Local<D>, home: u64) -> Progress;
    fn event(&mut self, driver: &mut D, region: &Local<D>, event: Event);
    /// Has `waker` woken at the next frame, and says whether there is none yet.
    fn arm(&mut self, waker: &Waker) -> bool;
}

pub(super) struct Anchor<V: OpsVector, C, M> {
    end: End<V>,
    context: C,
    quota: Option<Arc<Quota>>,
    mode: PhantomData<fn() -> M>,
}

impl<V: OpsVector, C, M> Anchor<V, C, M> {
    pub(super) fn new(end: End<V>, context: C) -> Self {
        Self { end, context, quota: None, mode: PhantomData }
    }

    #[inline(always)]
    pub(super) fn context<'a, D>(&'a mut self, region: &'a Local<D>) -> Context<'a, D, V, C> {
        Context { end: &self.end, context: &mut self.context, region, quota: self.quota.as_ref() }
    }

    /// Whether the end must take no more calls until an async handler finishes.
    #[inline(always)]
    pub(super) fn is_paused(&self) -> bool {
        self.quota.as_ref().is_some_and(Quota::is_spent)
    }
}

impl<D: Send + 'static, V: Serves<D, C, M>, C: Send + 'static, M: 'static> Anchored<D> for Anchor<V, C, M> {
    fn port(&self) -> &Port {
        self.end.channel().port()
    }

    fn direct_stubs(&self) -> fn(u8) -> Option<Stub> {
        |vec_idx| Some(V::TABLE.get(usize::from(vec_idx))?.as_ref()?.direct)
    }

    fn attach(&mut self, target: Target, waker: &Waker) {
        let port = self.end.channel().port();
        let _ = port.side.target.set(target);
        self.quota = Some(Arc::new(Quota { limit: 2 * port.config.max_in_flight, end: waker.clone() }));
    }

    fn run(&mut self, driver: &mut D, region: &Local<D>, home: u64) -> Progress {
        let mut cx = self.context(region);
        let port = &**cx.end.channel().port();
        if port.side.home.load(Relaxed) != home {
            port.side.home.store(home, Relaxed);
        }
        let Some(mut rx) = port.read() else { return Progress::Idle };
        for done in 0..BATCH {
            let step = if cx.quota.is_some_and(Quota::is_spent) && !port.is_closed_here() {
                // Answers must still get through, since the running handlers may need them.
                Ok(if rx.pass() { Step::Other } else { Step::Empty })
            } else {
                rx.next_call(|frame| dispatch::<D, V, C, M>(driver, &mut cx, frame))
            };
            match step {
                Ok(Step::Empty) if done == 0 => return Progress::Idle,
                Ok(Step::Empty) => break,
                Ok(_) => {}
                Err(cause) => return Progress::Ended(cause.into()),
            }
        }
        Progress::Worked { pauses: rx.pauses() }
    }

    fn event(&mut self, driver: &mut D, region: &Local<D>, event: Event) {
        V::channel_event(driver, &mut self.context(region), event);
    }

    fn arm(&mut self, waker: &Waker) -> bool {
        let port = self.end.channel().port();
        let Some(mut rx) = port.read() else { return false };
        rx.arm(waker);
        let is_paused = self.is_paused() && !port.is_closed_here();
        !rx.is_ready() && (is_paused || !rx.has_stored()) // weaken: recheck
    }
}

#[inline(always)]
fn dispatch<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M>(
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
    frame: Frame<'_>,
) -> Result<(), Error> {
    let header = frame.header;
    match V::TABLE.get(usize::from(header.vec_idx)) {
        _ if header.kind == Kind::Abort => {
            let request = RequestId { channel: cx.end.channel().id(), tag: header.tag };
            cx.region.command(Command::Cancel(request));
            V::channel_event(driver, cx, Event::Aborted(request));
            Ok(())
        }
        Some(Some(entry)) => Ok((entry.backend)(driver, cx, frame)?),
        _ => cx.end.channel().port().unknown_op(header),
    }
}
