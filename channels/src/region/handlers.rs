//! The table that joins a vector's ops to a driver's handlers. `#[metalanguage]` fills it in.

use std::any::TypeId;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header};
use udi_core::template::Stub;

use super::context::{Context, Event};
use super::direct;
use crate::endpoint::{Endpoint, Frame, Handles};
use crate::typed::{Delivery, DirectEntry, OpsVector, Received, backend_stub};

/// Says that a driver `D` has the handlers for this vector, with channel context `C`.
///
/// It follows from implementing the vector's `…Handler` or `Async…Handler` trait. `M` tells those
/// two apart and is inferred.
#[diagnostic::on_unimplemented(
    message = "`{D}` has no handlers for an end of type `{Self}`",
    note = "implement this vector's `…Handler` or `Async…Handler` trait, and check that this is the right end of the channel"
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
type Backend<D, V, C> = fn(&mut D, &mut Context<'_, D, V, C>, &[u8], &mut Handles) -> Result<(), Fault>;

/// One row of an ops vector: the op's two stubs, each joined to its handler.
pub struct Entry<D, V: OpsVector, C> {
    backend: Backend<D, V, C>,
    pub(super) direct: Stub,
}

impl<D: Send + 'static, V: OpsVector, C: Send + 'static> Entry<D, V, C> {
    /// The row for the op `O`.
    pub const fn of<O: Handled<D, C, M, Vector = V>, M: 'static>() -> Option<Self> {
        let direct = const { &DirectEntry { enter: direct::enter::<O, D, C, M>, answers_at_once: O::ANSWERS_AT_ONCE } };
        Some(Self { backend: backend::<O, D, C, M>, direct: Stub::new(direct) })
    }
}

fn backend<O: Handled<D, C, M>, D: Send + 'static, C, M>(
    driver: &mut D,
    cx: &mut Context<'_, D, O::Vector, C>,
    bytes: &[u8],
    handles: &mut Handles,
) -> Result<(), Fault> {
    let header = Header::read(bytes, Abi::HOST)?;
    let call = backend_stub::<O>(Frame { header, bytes, handles }, (!O::ANSWERS_AT_ONCE).then(|| cx.channel()))?;
    O::handle(driver, cx, call, header.tag);
    Ok(())
}

/// Gives a call to the handler that its `vec_idx` names.
#[inline(always)]
pub(super) fn dispatch<D: Send + 'static, V: Serves<D, C, M>, C: 'static, M>(
    driver: &mut D,
    cx: &mut Context<'_, D, V, C>,
    frame: Frame<'_>,
) -> Result<(), Fault> {
    match V::TABLE.get(usize::from(frame.header.vec_idx)) {
        Some(Some(entry)) => (entry.backend)(driver, cx, frame.bytes, frame.handles),
        _ => unknown_op(cx.channel().endpoint(), frame.bytes),
    }
}

/// It reads the header again, so that the dispatch loop need not keep it.
#[cold]
#[inline(never)]
fn unknown_op(endpoint: &Endpoint, frame: &[u8]) -> Result<(), Fault> {
    Ok(endpoint.unknown_op(Header::read(frame, Abi::HOST)?)?)
}
