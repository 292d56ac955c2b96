//! An end in its region: its context, and the loops that give its calls to the driver.

use std::any::Any;
use std::marker::PhantomData;
use std::task::Waker;

use udi_core::frame::Kind;

use super::context::{Context, Event};
use super::handlers::{Fault, Serves, dispatch, dispatch_any, is_async, tell};
use super::local::Local;
use super::tasks::{Origin, Tasks};
use crate::endpoint::{ChannelId, Endpoint, Reading, RequestId, Step};
use crate::error::Error;
use crate::runtime::spin::{PAUSES_IN_A_STREAM, Spinner};
use crate::runtime::standing_in;
use crate::runtime::turn::{Solitude, TurnClock};
use crate::typed::{End, OpsVector};

/// How many calls an end may have handled in one round, if anything else waits.
const BATCH: usize = 64;

/// After this many calls, a batch finds out whether it can do without the clock. Reading that after
/// each handler would halve the speed of a stream.
const TIMED_CALLS: usize = 8;

/// What a batch needs from its region.
pub(super) struct Batch<'a, D> {
    pub(super) region: &'a Local<D>,
    pub(super) tasks: &'a mut Tasks,
    pub(super) clock: &'a mut TurnClock,
    pub(super) waker: &'a Waker,
    /// The end's own waker.
    pub(super) end_waker: &'a Waker,
    /// Which end it is, for the tasks that it starts.
    pub(super) origin: Origin,
    /// How many of its async handlers are running.
    pub(super) running: &'a mut usize,
    /// Whether to arm the end if it runs out of calls.
    pub(super) arms: bool,
    /// Set if the region has nothing else to do, and may spin briefly for the end's next call.
    pub(super) spinner: Option<&'a Spinner>,
}

/// The calls since an end last ran out of them.
struct Run {
    calls: usize,
    /// How many frames the end had written before them.
    written: u64,
}

impl<D: Send + 'static> Batch<'_, D> {
    /// Whether the region still has nothing else to do.
    #[inline]
    fn is_alone(&self) -> bool {
        self.spinner.is_some() && !self.region.ready().has_keys()
    }

    /// Drops the abortable handlers of an end whose peer has gone, and says whether there were any.
    /// In order, the end's event would come only after them and the calls that are stored.
    fn give_up_on_lost_peer(&mut self, endpoint: &Endpoint) -> bool {
        let dropped = if endpoint.has_ended() { self.tasks.cancel_all(ChannelId(endpoint.id)) } else { 0 };
        *self.running -= dropped;
        dropped > 0
    }

    /// Spins briefly for a call, and says whether one came. Waiting here, with the ring and the
    /// driver in hand, is the shortest way from a frame to its handler.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn linger(&self, reading: &mut Reading<'_>, run: &mut Run) -> bool {
        let is_streaming = run.end(reading);
        let Some(spinner) = self.spinner else { return false };
        let ready = self.region.ready();
        let pauses = if is_streaming { PAUSES_IN_A_STREAM } else { 1 };
        spinner.briefly(pauses, || reading.has_news() || ready.has_keys()) && !ready.has_keys()
    }
}

impl Run {
    /// Starts a new run, and says whether the last one was a stream: several calls that drew no answer.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end(&mut self, reading: &mut Reading<'_>) -> bool {
        let endpoint = reading.endpoint();
        let written = std::mem::replace(&mut self.written, endpoint.written());
        let calls = std::mem::take(&mut self.calls);
        if calls > 0 {
            reading.set_streaming(calls > 1 && written == self.written);
        }
        reading.is_streaming()
    }
}

/// How a batch has gone.
pub(super) enum Progress {
    /// It stopped with calls left, or with none but without arming the end.
    Worked,
    Idle,
    /// It has run out of calls, and the end is armed.
    Armed,
    /// Somebody outside has the driver, and will wake the region.
    DriverBusy,
    Ended(Box<Error>),
}

/// Why a batch stops.
enum Stop {
    Empty,
    /// It has had its share.
    Spent,
    DriverBusy,
    Ended(Box<Error>),
}

/// What one frame has led to.
enum Handling {
    Done,
    /// The async handler of this request, if it has one, is to be dropped.
    Aborted(RequestId),
}

/// An [`Anchor`] of any metalanguage.
pub(super) trait Anchored<D>: Any + Send {
    fn endpoint(&self) -> &Endpoint;
    fn is_async(&self) -> bool;
    fn run(&mut self, batch: Batch<'_, D>) -> Progress;
    /// Handles one call of a plain handler's, and says whether there was one.
    fn run_one(&mut self, driver: &mut D, region: &Local<D>) -> bool;
    fn event(&mut self, driver: &mut D, region: &Local<D>, event: Event);
}

pub(super) struct Anchor<V: OpsVector, C, M> {
    end: End<V>,
    context: C,
    mode: PhantomData<fn() -> M>,
}

impl<V: OpsVector, C, M> Anchor<V, C, M> {
    pub(super) fn new(end: End<V>, context: C) -> Self {
        Self { end, context, mode: PhantomData }
    }

    #[inline]
    pub(super) fn context<'a, D>(&'a mut self, region: &'a Local<D>) -> Context<'a, D, V, C> {
        Context::new(&self.end, &mut self.context, region)
    }
}

/// Whether an end must start no more async handlers until one finishes.
///
/// The limit is twice the requests in flight, so that requests alone never reach it. It is lifted
/// once the channel has ended: few calls can be left then, and the close must get through.
/// Handlers that run in order do so to the last.
pub(super) fn is_paused(endpoint: &Endpoint, running: usize) -> bool {
    running > 0 && (endpoint.is_in_order() || running >= 2 * endpoint.config.max_in_flight && !endpoint.has_ended())
}

/// Whether a batch would find something to do.
#[inline]
pub(super) fn has_work(reading: &Reading<'_>, running: usize) -> bool {
    let endpoint = reading.endpoint();
    if reading.has_stored() {
        // The end of the channel has to wait behind the calls that are stored.
        let has_news = reading.has_news() && (!endpoint.has_ended() || reading.is_over());
        return has_news || endpoint.has_failures() || !is_paused(endpoint, running);
    }
    reading.has_news() || endpoint.has_failures()
}

/// Has the region woken at the end's next frame, and says whether there is none yet.
pub(super) fn arm(reading: &mut Reading<'_>, region_waker: &Waker, end_waker: &Waker, running: usize) -> bool {
    standing_in(region_waker, end_waker, || reading.arm(end_waker));
    !has_work(reading, running) // weaken: recheck
}

impl<D: Send + 'static, V: Serves<D, C, M>, C: Send + 'static, M: 'static> Anchored<D> for Anchor<V, C, M> {
    fn endpoint(&self) -> &Endpoint {
        self.end.channel().endpoint()
    }

    fn is_async(&self) -> bool {
        is_async::<M>()
    }

    fn run(&mut self, mut batch: Batch<'_, D>) -> Progress {
        let mut cx = self.context(batch.region);
        let endpoint = cx.channel().endpoint();
        let Some(mut reading) = endpoint.read() else { return Progress::Worked };
        let mut run = Run { calls: 0, written: endpoint.written() };
        let mut done = 0;
        let stop = if !has_work(&reading, *batch.running) && !batch.linger(&mut reading, &mut run) {
            Stop::Empty
        } else if is_async::<M>() {
            start_handlers::<D, V, C, M>(&mut reading, &mut cx, &mut batch, &mut done)
        } else {
            call_handlers::<D, V, C, M>(&mut reading, &mut cx, &mut batch, &mut done, &mut run)
        };
        run.end(&mut reading);
        if matches!(stop, Stop::Empty) && endpoint.is_draining() {
            reading.stop_admitting();
        }
        match stop {
            Stop::Empty if is_async::<M>() && batch.give_up_on_lost_peer(endpoint) => Progress::Worked,
            Stop::Empty if batch.arms && arm(&mut reading, batch.waker, batch.end_waker, *batch.running) => {
                Progress::Armed
            }
            Stop::Empty if done == 0 && !batch.arms => Progress::Idle,
            Stop::Empty | Stop::Spent => Progress::Worked,
            Stop::DriverBusy => Progress::DriverBusy,
            Stop::Ended(cause) => Progress::Ended(cause),
        }
    }

    fn run_one(&mut self, driver: &mut D, region: &Local<D>) -> bool {
        let mut cx = self.context(region);
        let Some(mut reading) = cx.channel().endpoint().read() else { return false };
        handle_slow::<D, V, C, M>(&mut reading, driver, &mut cx).is_ok()
    }

    fn event(&mut self, driver: &mut D, region: &Local<D>, event: Event) {
        tell::<D, V, C, M>(driver, &mut self.context(region), event);
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn call_handlers<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    reading: &mut Reading<'_>,
    cx: &mut Context<'_, D, V, C>,
    batch: &mut Batch<'_, D>,
    done: &mut usize,
    run: &mut Run,
) -> Stop {
    let Some(mut guard) = batch.region.driver_for_turn() else { return Stop::DriverBusy };
    let Some(driver) = guard.as_mut() else { return Stop::Empty };
    let mut solitude: Option<Solitude> = None;
    while !batch.clock.is_over() {
        match handle::<D, V, C, M>(reading, driver, cx) {
            Ok(_) => run.calls += 1,
            Err(Stop::Empty) if batch.linger(reading, run) => continue,
            Err(stop) => return stop,
        }
        *done += 1;
        if solitude.as_ref().is_some_and(|solitude| !solitude.is_over() && !batch.region.is_wanted()) {
            continue;
        }
        batch.clock.tick();
        if *done == TIMED_CALLS && batch.is_alone() {
            solitude = Solitude::find(batch.waker, batch.end_waker);
        }
        if done.is_multiple_of(BATCH) && !batch.is_alone() {
            break;
        }
    }
    Stop::Spent
}

/// Each handler is polled as soon as it is made, so they begin in the order of their calls, and
/// before the next frame takes effect.
fn start_handlers<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    reading: &mut Reading<'_>,
    cx: &mut Context<'_, D, V, C>,
    batch: &mut Batch<'_, D>,
    done: &mut usize,
) -> Stop {
    while *done < BATCH && !batch.clock.is_over() {
        if !has_work(reading, *batch.running) {
            return Stop::Empty;
        }
        let Some(mut guard) = batch.region.driver_for_turn() else { return Stop::DriverBusy };
        let Some(driver) = guard.as_mut() else { return Stop::Empty };
        let is_paused = is_paused(reading.endpoint(), *batch.running); // weaken: quota
        let handling = if is_paused && !reading.is_over() {
            pass_over_calls::<D, V, C, M>(reading, driver, cx)
        } else {
            handle::<D, V, C, M>(reading, driver, cx)
        };
        // Tasks reach the driver by `with`.
        drop(guard);
        match handling {
            Ok(Handling::Done) => {}
            Ok(Handling::Aborted(request)) => *batch.running -= usize::from(batch.tasks.cancel(request)), // weaken: cancel
            Err(stop) => return stop,
        }
        if let Some(handler) = cx.take_started() {
            *batch.running += usize::from(batch.tasks.start(handler, batch.origin, batch.region.ready(), batch.waker));
        }
        *done += 1;
        batch.clock.tick();
    }
    Stop::Spent
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn handle<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    reading: &mut Reading<'_>,
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
) -> Result<Handling, Stop> {
    match reading.call_fast::<false, _>(|frame| dispatch::<D, V, C, M>(driver, cx, frame)) {
        Some(handled) => after_fast(reading, handled),
        None if !has_work(reading, 0) => Err(Stop::Empty),
        None => handle_with_handles::<D, V, C, M>(reading, driver, cx),
    }
}

/// The fast path again, for a call that carries buffers.
#[inline(never)]
fn handle_with_handles<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    reading: &mut Reading<'_>,
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
) -> Result<Handling, Stop> {
    match reading.call_fast::<true, _>(|frame| dispatch_any::<D, V, C, M>(driver, cx, frame)) {
        Some(handled) => after_fast(reading, handled),
        None => handle_slow::<D, V, C, M>(reading, driver, cx),
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn after_fast(reading: &mut Reading<'_>, handled: Result<(), Fault>) -> Result<Handling, Stop> {
    reading.notify_room();
    handled.map(|()| Handling::Done).map_err(|fault| fail(reading.endpoint(), fault))
}

#[cold]
#[expect(clippy::boxed_local, reason = "unboxing stays out of the dispatch loop")]
fn fail(endpoint: &Endpoint, fault: Fault) -> Stop {
    Stop::Ended(endpoint.fail((*fault).into()).into())
}

#[inline(never)]
fn handle_slow<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    reading: &mut Reading<'_>,
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
) -> Result<Handling, Stop> {
    if report_failure::<D, V, C, M>(driver, cx) {
        return Ok(Handling::Done);
    }
    let step = reading.next_call(|mut arrival| {
        let frame = arrival.frame();
        if frame.header.kind == Kind::Abort {
            return Ok(abort::<D, V, C, M>(driver, cx, frame.header.tag));
        }
        dispatch_any::<D, V, C, M>(driver, cx, frame).map(|()| Handling::Done)
    });
    reading.notify_room();
    reading.wake_served();
    match step {
        Ok(Step::Taken(Ok(handling))) => Ok(handling),
        Ok(Step::Taken(Err(fault))) => Err(fail(reading.endpoint(), fault)),
        Ok(Step::Other) => Ok(Handling::Done),
        Ok(Step::Empty) => Err(Stop::Empty),
        Err(cause) => Err(Stop::Ended(cause.into())),
    }
}

/// Reads one frame of an end that is paused.
#[cold]
fn pass_over_calls<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    reading: &mut Reading<'_>,
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
) -> Result<Handling, Stop> {
    if report_failure::<D, V, C, M>(driver, cx) {
        return Ok(Handling::Done);
    }
    let step = reading.next_abort();
    reading.notify_room();
    reading.wake_served();
    match step {
        Step::Taken(tag) => Ok(abort::<D, V, C, M>(driver, cx, tag)),
        Step::Other => Ok(Handling::Done),
        Step::Empty => Err(Stop::Empty),
    }
}

/// Tells the handlers of a call that has failed alone, and says whether there was one.
fn report_failure<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
) -> bool {
    let endpoint = cx.channel().endpoint();
    let Some(error) = endpoint.has_failures().then(|| endpoint.take_failure()).flatten() else { return false };
    tell::<D, V, C, M>(driver, cx, Event::Failed(error));
    true
}

fn abort<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
    tag: u32,
) -> Handling {
    let request = RequestId { channel: cx.channel().id(), tag };
    tell::<D, V, C, M>(driver, cx, Event::Aborted(request));
    Handling::Aborted(request)
}
