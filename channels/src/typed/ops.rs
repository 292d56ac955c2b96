//! What `#[metalanguage]` implements for its vectors and ops.

use std::marker::PhantomData;

use udi_core::frame::{FrameError, Header, Kind};
use udi_core::layout::Cursor;
use udi_core::template::MetaInfo;
use udi_core::{Abi, wire::Wire};

use super::responder::Responder;
use crate::endpoint::{Channel, Frame, RequestId};
use crate::error::Error;
use crate::protocol::Schema;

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
    const RECEIVERS: &'static [Option<Receiver<Self>>];

    /// Whether any op that this side sends is a request.
    #[doc(hidden)]
    const MAKES_REQUESTS: bool;

    #[doc(hidden)]
    fn aborted<'a>(_request: RequestId) -> Option<Self::Call<'a>> {
        None
    }
}

/// The handle with which the side `V` sends. It can be cloned and shared by tasks and threads.
pub type Sender<V> = <V as OpsVector>::Sender;

pub(crate) fn schema_of<V: OpsVector>() -> Schema {
    Schema { meta: V::meta_info(), ops_num: V::OPS_NUM }
}

/// A channel whose type the library has checked. Only a sender can be made of it.
pub struct Typed(pub(crate) Channel);

impl Typed {
    /// The channel.
    pub fn into_channel(self) -> Channel {
        self.0
    }
}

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

    /// Makes the variant of the vector's `Call` that stands for this op.
    fn call(delivery: Delivery<'_, Self>) -> CallOf<'_, Self>;
}

/// One call to the vector that `O` belongs to.
pub type CallOf<'a, O> = <<O as Received>::Vector as OpsVector>::Call<'a>;

/// What an op's stubs make for its handler.
pub struct Delivery<'a, O: Op> {
    /// The control block and arguments.
    pub args: View<'a, O>,
    /// The duty to answer, if this is a request and the stub was given its channel.
    pub responder: Responder,
}

impl<'a, O: Op> Delivery<'a, O> {
    #[inline(always)]
    fn new(args: View<'a, O>, channel: Option<&Channel>, tag: u32) -> Self {
        Self { args, responder: Responder::new(channel.filter(|_| O::KIND == Kind::Request), tag) }
    }
}

/// Makes a call from the sender's own values.
pub type DirectStub<O> = for<'a> fn(PhantomData<&'a ()>, View<'a, O>, Option<&Channel>, u32) -> Delivery<'a, O>;

/// The direct stub of `O`, as its template has it. Every direct call reaches its handler through this.
#[inline(always)]
pub fn direct_stub<'a, O: Op>(
    _borrow: PhantomData<&'a ()>,
    args: View<'a, O>,
    channel: Option<&Channel>,
    tag: u32,
) -> Delivery<'a, O> {
    Delivery::new(args, channel, tag)
}

/// Makes a call from a frame.
pub type BackendStub<O> = for<'a> fn(Frame<'a>, Option<&Channel>) -> Result<Delivery<'a, O>, FrameError>;

/// The back-end stub of `O`, as its template has it. Every frame reaches its handler through this,
/// whether a typed sender or `mei_call` wrote it.
#[inline(always)]
pub fn backend_stub<'a, O: Op>(frame: Frame<'a>, channel: Option<&Channel>) -> Result<Delivery<'a, O>, FrameError> {
    let tag = frame.header.tag;
    decode::<O>(frame).map(|args| Delivery::new(args, channel, tag))
}

/// One row of the table by which an end that is read by hand makes its calls.
pub type Receiver<V> = for<'a> fn(Frame<'a>, &Channel) -> Result<<V as OpsVector>::Call<'a>, FrameError>;

/// The row for `O`.
pub fn receive<'a, O: Received>(frame: Frame<'a>, channel: &Channel) -> Result<CallOf<'a, O>, FrameError> {
    backend_stub::<O>(frame, Some(channel)).map(O::call)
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
