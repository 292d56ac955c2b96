//! An end in its region: the ops vector, and the context that goes with it.

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Waker;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Kind};
use udi_core::template::Stub;

use super::direct::{self, Target};
use super::local::Command;
use super::{Context, Event, Local};
use crate::ops::{Async, Handled, decode};
use crate::port::{Frame, Handles, Port, Reading, Step};
use crate::sync::Ordering::Relaxed;
use crate::{End, Error, OpsVector, RequestId, Serves};

/// How many calls an end may have handled in one round.
const BATCH: usize = 64;
/// After several calls that drew no answer, the next look waits about a microsecond. Looking sooner
/// would take each line from the sender while it is still writing it.
const PAUSES_IN_A_STREAM: u32 = 48;

/// Boxed, so that a stub's result fits a register, as its arguments do.
type Fault = Box<FrameError>;
type Backend<D, V, C> = fn(&mut D, &mut Context<'_, D, V, C>, &[u8], &mut Handles) -> Result<(), Fault>;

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
    bytes: &[u8],
    handles: &mut Handles,
) -> Result<(), Fault> {
    let header = Header::read(bytes, Abi::HOST)?;
    O::handle(driver, cx, decode::<O>(Frame { header, bytes, handles })?, header.tag);
    Ok(())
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
        let (mut done, sent) = (0, rx.sent());
        while done < BATCH {
            // Only async handlers count against the quota.
            let is_paused = TypeId::of::<M>() == TypeId::of::<Async>() && cx.quota.is_some_and(Quota::is_spent);
            let quick =
                if is_paused { None } else { rx.call_quickly(|frame| dispatch::<D, V, C, M>(driver, &mut cx, frame)) };
            let step = match quick {
                Some(Ok(())) => Ok(true),
                Some(Err(fault)) => Err(fail(port, fault)),
                None if !rx.is_ready() && !rx.has_stored() => Ok(false),
                None => step::<D, V, C, M>(&mut rx, is_paused, driver, &mut cx),
            };
            match step {
                Ok(true) => done += 1,
                Ok(false) if done == 0 => return Progress::Idle,
                Ok(false) => break,
                Err(cause) => return Progress::Ended(cause),
            }
        }
        let is_streaming = done > 1 && rx.sent() == sent;
        rx.set_streaming(is_streaming);
        Progress::Worked { pauses: if is_streaming { PAUSES_IN_A_STREAM } else { 1 } }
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

/// The general path for one frame. Says whether there was one.
#[inline(never)]
fn step<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M>(
    rx: &mut Reading<'_>,
    is_paused: bool,
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
) -> Result<bool, Box<Error>> {
    if is_paused && !rx.port().is_closed_here() {
        // Answers must still get through, since the running handlers may need them.
        return Ok(rx.pass());
    }
    let step = rx.next_call(|frame| {
        if frame.header.kind != Kind::Abort {
            return dispatch::<D, V, C, M>(driver, cx, frame).map_err(|fault| (*fault).into());
        }
        let request = RequestId { channel: cx.end.channel().id(), tag: frame.header.tag };
        cx.region.command(Command::Cancel(request));
        V::channel_event(driver, cx, Event::Aborted(request));
        Ok(())
    });
    Ok(!matches!(step?, Step::Empty))
}

#[inline(always)]
fn dispatch<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M>(
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
    frame: Frame<'_>,
) -> Result<(), Fault> {
    match V::TABLE.get(usize::from(frame.header.vec_idx)) {
        Some(Some(entry)) => (entry.backend)(driver, cx, frame.bytes, frame.handles),
        _ => Ok(cx.end.channel().port().unknown_op(frame.header)?),
    }
}

#[cold]
#[expect(clippy::boxed_local, reason = "unboxing stays out of the dispatch loop")]
fn fail(port: &Port, fault: Fault) -> Box<Error> {
    port.close_with((*fault).into());
    Box::new((*fault).into())
}
