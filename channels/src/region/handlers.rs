//! The table that joins a vector's ops to a driver's handlers. `#[metalanguage]` fills it in.

use std::any::TypeId;
use std::marker::PhantomData;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Keep, Kind};
use udi_core::template::Stub;

use super::context::{Context, Event};
use super::direct;
use super::supervise::{Dispatcher, contain, supervise};
use super::tasks::Task;
use crate::buf::Debit;
use crate::endpoint::{DirectRow, Endpoint, Frame, Handles, contents};
use crate::typed::{Delivery, DirectEntry, OpsVector, Received, backend_stub, misfit};

/// Says that a driver `D` has the handlers for this vector, with channel context `C`.
///
/// It follows from implementing the vector's `…Handler` or `Async…Handler` trait. `M` tells those
/// two apart and is inferred.
#[diagnostic::on_unimplemented(
    message = "`{D}` has no handlers for an end of type `{Self}`",
    note = "implement this vector's `…Handler` or `Async…Handler` trait, and check that this is the right end of the channel",
    note = "handlers that take a context need `serve_with`, and a value of that type"
)]
pub trait Serves<D: 'static, C: 'static, M>: OpsVector {
    /// Indexed by `vec_idx`.
    #[doc(hidden)]
    const TABLE: &'static [Option<Entry<D, Self, C>>];

    /// The op at `vec_idx` 0.
    #[doc(hidden)]
    fn channel_event(driver: &mut D, cx: &mut Context<'_, D, Self, C>, event: Event);
}

/// Marks plain handlers.
pub enum Plain {}
/// Marks async handlers.
pub enum Async {}

pub(super) fn is_async<M: 'static>() -> bool {
    TypeId::of::<M>() == TypeId::of::<Async>()
}

/// An op for which the driver `D` has a handler.
pub trait Handled<D, C, M>: Received {
    /// Whether the handler answers by returning. Its call then needs no responder.
    const ANSWERS_AT_ONCE: bool;

    /// Gives the handler a call that one of this op's stubs has made.
    fn handle(driver: &mut D, cx: &mut Context<'_, D, Self::Vector, C>, call: Delivery<'_, Self>, tag: u32);
}

/// Boxed, so that a stub's result fits a register, as its arguments do.
pub(super) type Fault = Box<FrameError>;
type Backend<D, V, C> = fn(&mut D, &mut Context<'_, D, V, C>, &[u8], &mut Handles, &Keep) -> Result<(), Fault>;

/// One row of an ops vector: the op's two stubs, each joined to its handler.
pub struct Entry<D, V: OpsVector, C> {
    backend: Backend<D, V, C>,
    header: Header,
    pub(super) direct: DirectRow,
}

impl<D: Send + 'static, V: OpsVector, C: Send + 'static> Entry<D, V, C> {
    /// The row for the op `O`.
    pub const fn of<O: Handled<D, C, M, Vector = V>, M: 'static>() -> Option<Self> {
        let stub = Stub::new(const { &DirectEntry::<O::Args>(direct::enter::<O, D, C, M>) });
        let direct = DirectRow { stub, answers_at_once: O::ANSWERS_AT_ONCE };
        Some(Self { backend: backend::<O, D, C, M>, header: O::HEADER, direct })
    }
}

fn backend<O: Handled<D, C, M>, D: Send + 'static, C, M>(
    driver: &mut D,
    cx: &mut Context<'_, D, O::Vector, C>,
    bytes: &[u8],
    handles: &mut Handles,
    keep: &Keep,
) -> Result<(), Fault> {
    let channel = if O::ANSWERS_AT_ONCE { None } else { Some(cx.channel()) };
    match backend_stub::<O>(bytes, handles, keep, channel) {
        Ok(call) => {
            if const { !O::ANSWERS_AT_ONCE && matches!(O::HEADER.kind, Kind::Request) } {
                cx.has_answered = true;
            }
            O::handle(driver, cx, call, Header::tag_of(bytes));
        }
        Err(error) => return Err(fault(error)),
    }
    Ok(())
}

#[cold]
fn fault(error: FrameError) -> Fault {
    Box::new(error)
}

/// Gives a call to the handler that its `vec_idx` names.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn dispatch<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
    frame: Frame<'_>,
) -> Result<(), Fault> {
    let endpoint = cx.channel().endpoint();
    let Some(Some(entry)) = V::TABLE.get(usize::from(frame.header.vec_idx)) else {
        return without_handler(endpoint, frame.bytes, None);
    };
    if frame.header.ops_num != V::OPS_NUM || frame.header.kind != entry.header.kind {
        return without_handler(endpoint, frame.bytes, Some(&entry.header));
    }
    let keep = Keep::default();
    let debit =
        if is_async::<M>() && frame.is_envelope() { contents(frame.handles).and_then(Debit::take_from) } else { None };
    let handled = (entry.backend)(driver, cx, frame.bytes, frame.handles, &keep);
    if let Some(debit) = debit
        && let Some(handler) = cx.started()
    {
        handler.debit = Some(debit);
    }
    handled.or_else(|fault| unreadable(endpoint, frame.bytes, fault, &keep))
}

/// As [`dispatch`], for a call that did not take the first of the fast paths.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn dispatch_any<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
    frame: Frame<'_>,
) -> Result<(), Fault> {
    let endpoint = cx.channel().endpoint();
    if !endpoint.is_supervised() && !frame.has_extras() {
        return dispatch::<D, V, C, M>(driver, cx, frame);
    }
    cx.has_answered = false;
    supervise(endpoint, frame, &mut Typed { driver, cx, mode: PhantomData::<M> })
}

struct Typed<'r, 'a, D, V: OpsVector, C, M> {
    driver: &'r mut D,
    cx: &'r mut Context<'a, D, V, C>,
    mode: PhantomData<M>,
}

impl<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static> Dispatcher for Typed<'_, '_, D, V, C, M> {
    fn dispatch(&mut self, frame: Frame<'_>) -> Result<(), Fault> {
        dispatch::<D, V, C, M>(self.driver, self.cx, frame)
    }

    fn has_answered(&self) -> bool {
        self.cx.has_answered
    }

    fn started(&mut self) -> &mut Option<Task> {
        self.cx.started()
    }
}

/// Tells the handlers of an event.
pub(super) fn tell<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M: 'static>(
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
    event: Event,
) {
    let survives = cx.channel().endpoint().survives_panics();
    contain(survives, &mut || V::channel_event(driver, cx, event.clone()));
}

/// These two read the header again, so that the dispatch loop need not keep it.
#[cold]
#[inline(never)]
fn without_handler(endpoint: &Endpoint, frame: &[u8], expected: Option<&Header>) -> Result<(), Fault> {
    let header = Header::read(frame, Abi::HOST)?;
    match expected.and_then(|expected| misfit(header, *expected)) {
        Some(error) => Err(error.into()),
        None => Ok(endpoint.unknown_op(header)?),
    }
}

#[cold]
#[inline(never)]
#[expect(clippy::boxed_local, reason = "unboxing stays out of the dispatch loop")]
fn unreadable(endpoint: &Endpoint, frame: &[u8], fault: Fault, keep: &Keep) -> Result<(), Fault> {
    Ok(endpoint.unreadable_call(Header::read(frame, Abi::HOST)?, *fault, keep)?)
}
