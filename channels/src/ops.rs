//! What `#[metalanguage]` implements for its vectors and ops.

use std::marker::PhantomData;

use udi_core::frame::{FrameError, Header, Kind};
use udi_core::layout::Cursor;
use udi_core::template::MetaInfo;
use udi_core::{Abi, wire::Wire};

use crate::port::Frame;
use crate::region::Entry;
use crate::{Channel, Context, Error, Event, RequestId};

/// One side of a metalanguage, named for the ops that it receives. [`metalanguage`](crate::metalanguage)
/// implements it.
pub trait OpsVector: Sized + 'static {
    /// The other side.
    type Peer: OpsVector<Peer = Self>;
    /// Has a method for each op that this side sends.
    type Sender: From<Typed> + AsRef<Channel> + Clone + Send + Sync + Unpin + 'static;
    /// One call that this side has received, as [`End::recv`](crate::End::recv) gives it.
    type Call<'a>;

    /// The vector's number in its metalanguage.
    #[doc(alias = "meta_ops_num")]
    const OPS_NUM: u8;

    /// The metalanguage's tables.
    fn meta_info() -> &'static MetaInfo;

    /// Indexed by `vec_idx`.
    #[doc(hidden)]
    const STUBS: &'static [Option<BackendStub<Self>>];

    #[doc(hidden)]
    fn aborted<'a>(_request: RequestId) -> Option<Self::Call<'a>> {
        None
    }
}

/// The handle with which the side `V` sends. It can be cloned and shared by tasks and threads.
pub type Sender<V> = <V as OpsVector>::Sender;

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

/// A channel whose type the library has checked. Only a sender can be made of it.
pub struct Typed(pub(crate) Channel);

impl Typed {
    /// The channel.
    pub fn into_channel(self) -> Channel {
        self.0
    }
}

/// Marks plain handlers.
pub enum Plain {}
/// Marks async handlers.
pub enum Async {}

/// Any op.
pub trait Op: Sized + 'static {
    /// The control block and the arguments: a tuple, unless there is exactly one of them.
    type Args: Wire;
    /// The receiver's vector.
    const OPS_NUM: u8;
    /// The index in that vector.
    const VEC_IDX: u8;
    /// How it travels.
    const KIND: Kind;

    /// The header of one call.
    #[inline(always)]
    fn header(tag: u32) -> Header {
        Header::new(Self::KIND, Self::OPS_NUM, Self::VEC_IDX, tag)
    }
}

/// An op's control block and arguments, as they are sent and as a plain handler gets them.
pub type View<'a, O> = <<O as Op>::Args as Wire>::View<'a>;

/// An op that goes to a handler: a request or a one-way op.
pub trait Received: Op {
    /// The vector it belongs to.
    type Vector: OpsVector;

    /// Puts the arguments, and the duty to answer, into a call.
    fn call<'a>(args: View<'a, Self>, channel: &Channel, tag: u32) -> <Self::Vector as OpsVector>::Call<'a>;
}

/// Makes a call from the sender's own values.
pub type DirectStub<O> =
    for<'a> fn(PhantomData<&'a ()>, View<'a, O>, &Channel, u32) -> <<O as Received>::Vector as OpsVector>::Call<'a>;

/// The direct stub of `O`.
pub fn direct_stub<'a, O: Received>(
    _borrow: PhantomData<&'a ()>,
    args: View<'a, O>,
    channel: &Channel,
    tag: u32,
) -> <O::Vector as OpsVector>::Call<'a> {
    O::call(args, channel, tag)
}

/// Makes a call from a frame.
pub type BackendStub<V> = for<'a> fn(Frame<'a>, &Channel) -> Result<<V as OpsVector>::Call<'a>, FrameError>;

/// The back-end stub of `O`.
pub fn backend_stub<'a, O: Received>(
    frame: Frame<'a>,
    channel: &Channel,
) -> Result<<O::Vector as OpsVector>::Call<'a>, FrameError> {
    let tag = frame.header.tag;
    decode::<O>(frame).map(|args| O::call(args, channel, tag))
}

/// Checks that `frame` is a call of `O`, and reads it in place.
#[inline(always)]
pub fn decode<O: Op>(frame: Frame<'_>) -> Result<View<'_, O>, FrameError> {
    let Header { kind, ops_num, vec_idx, .. } = frame.header;
    if (kind, ops_num, vec_idx) != (O::KIND, O::OPS_NUM, O::VEC_IDX) {
        return Err(misfit::<O>(frame.header));
    }
    let mut reader = frame.reader(const { O::Args::LAYOUT.frame_size() })?;
    O::Args::get(&mut reader, &mut Cursor::after_header(Abi::HOST))
}

#[cold]
fn misfit<O: Op>(header: Header) -> FrameError {
    match header {
        Header { ops_num, .. } if ops_num != O::OPS_NUM => FrameError::UnknownVector(ops_num),
        Header { vec_idx, .. } if vec_idx != O::VEC_IDX => FrameError::UnknownOp(vec_idx),
        Header { vec_idx, .. } => FrameError::WrongKind(vec_idx),
    }
}

/// An op for which the driver `D` has a handler.
pub trait Handled<D, C, M>: Received {
    /// Calls the handler.
    fn handle(driver: &mut D, cx: &mut Context<'_, D, Self::Vector, C>, args: View<'_, Self>, tag: u32);
}

/// An op that is answered.
pub trait Request: Received {
    /// The completion op.
    type Ack: Op;
    /// The exception op, or [`Never`].
    type Nak: Op;
    /// What the caller gets for a completion.
    type Output;
    /// What it gets for anything else.
    type Error: From<Error>;
    /// The copy of its control block that the caller of a recoverable request keeps.
    type Spare<'a>;

    /// Whether dropping the call sends an abort.
    const ABORTABLE: bool;

    /// Owns a completion.
    fn output(ack: View<'_, Self::Ack>) -> Self::Output;
    /// Owns an exception.
    fn exception(nak: View<'_, Self::Nak>) -> Self::Error;

    /// Makes the copy, if the request is recoverable.
    #[inline(always)]
    fn spare<'a>(_args: &View<'a, Self>) -> Option<Self::Spare<'a>> {
        None
    }

    /// Makes the answer that stands in for a dead peer's.
    fn recover<'a>(_spare: Self::Spare<'a>) -> Result<View<'a, Self::Ack>, Self::Error> {
        Err(Error::Closed.into())
    }
}

/// The exception op of a request that has none.
pub enum Never {}

impl Op for Never {
    type Args = ();
    const OPS_NUM: u8 = 0;
    const VEC_IDX: u8 = 0;
    const KIND: Kind = Kind::Reply;
}
