//! What `#[metalanguage]` implements for its vectors and ops.

use std::marker::PhantomData;
use std::mem::needs_drop;

use udi_core::frame::{FrameError, Header, Keep, Kind, Reader};
use udi_core::layout::Cursor;
use udi_core::template::{MetaInfo, OpTemplate, Stub};
use udi_core::{Abi, wire::Wire};

use super::responder::Responder;
use crate::endpoint::{Channel, Handles, RequestId, contents};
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
///
/// Its types are all `'static`, but it must not say so. The compiler forgets the lifetimes in a future
/// when it checks that for `Send`, and could then not tell what a stream of `&'static str` holds.
pub trait Op: Sized {
    /// The control block and the arguments: a tuple, unless there is exactly one of them.
    type Args: Wire;
    /// How it travels, the receiver's vector, and its index there. The tag is 0.
    const HEADER: Header;
    /// A stream's items have none, and so need no span.
    const HAS_HANDLER: bool = true;
}

/// An op's control block and arguments, as they are sent and as a plain handler gets them.
pub type View<'a, O> = <<O as Op>::Args as Wire>::View<'a>;

/// An op that goes to a handler: a request or a one-way op.
pub trait Received: Op<Args: 'static> + 'static {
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

/// Makes a call from the sender's own values.
pub type DirectStub<O> = for<'a> fn(PhantomData<&'a ()>, View<'a, O>, Option<&Channel>, u32) -> Delivery<'a, O>;

/// The direct stub of `O`, as its template has it. Every direct call reaches its handler through this.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn direct_stub<'a, O: Op>(
    _borrow: PhantomData<&'a ()>,
    args: View<'a, O>,
    channel: Option<&Channel>,
    tag: u32,
) -> Delivery<'a, O> {
    let channel = if const { matches!(O::HEADER.kind, Kind::Request) } { channel } else { None };
    Delivery { args, responder: Responder::new(channel, tag) }
}

/// Makes a call from a frame and its handles.
pub type BackendStub<O> =
    for<'a> fn(&'a [u8], &'a mut Handles, &'a Keep, Option<&Channel>) -> Result<Delivery<'a, O>, FrameError>;

/// The back-end stub of `O`, as its template has it. Every frame reaches its handler through this,
/// whether a typed sender or `mei_call` wrote it.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn backend_stub<'a, O: Op>(
    frame: &'a [u8],
    handles: &'a mut Handles,
    keep: &'a Keep,
    channel: Option<&Channel>,
) -> Result<Delivery<'a, O>, FrameError> {
    match decode::<O::Args>(frame, handles, keep) {
        Ok(args) => Ok(direct_stub(PhantomData, args, channel, Header::tag_of(frame))),
        Err(error) => Err(error),
    }
}

/// Puts the two stubs of `O` in its template.
pub const fn with_stubs<O: Op + 'static>(mut template: OpTemplate) -> OpTemplate {
    template.direct_stub = Some(Stub::new(const { &(direct_stub::<O> as DirectStub<O>) }));
    template.backend_stub = Some(Stub::new(const { &(backend_stub::<O> as BackendStub<O>) }));
    template
}

/// Whether arguments are worth their own copy of the fast paths: those that own nothing take only a
/// few nanoseconds to send. Others go through code that all ops share, which builds much sooner.
/// So does everything in a debug build, but for a model, which has to reach what is shipped.
pub(crate) const fn is_light<W: Wire>() -> bool {
    cfg!(any(not(debug_assertions), loom)) && !needs_drop::<W::View<'_>>()
}

/// One row of the table by which an end that is read by hand makes its calls.
pub struct Receiver<V: OpsVector> {
    pub(super) header: Header,
    pub(super) receive: Receive<V>,
}

type Receive<V> =
    for<'a> fn(&'a [u8], &'a mut Handles, &'a Keep, &Channel) -> Result<<V as OpsVector>::Call<'a>, FrameError>;

impl<V: OpsVector> Receiver<V> {
    /// The row for `O`.
    pub const fn of<O: Received<Vector = V>>() -> Option<Self> {
        Some(Self {
            header: O::HEADER,
            receive: |frame, handles, keep, channel| {
                backend_stub::<O>(frame, handles, keep, Some(channel)).map(O::call)
            },
        })
    }
}

/// Reads the arguments `W` in place, from a frame whose header has been checked.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn decode<'a, W: Wire>(
    frame: &'a [u8],
    handles: &'a mut Handles,
    keep: &'a Keep,
) -> Result<W::View<'a>, FrameError> {
    if const { is_light::<W>() } {
        decode_inline::<W>(frame, handles, keep)
    } else {
        decode_shared::<W>(frame, handles, keep)
    }
}

fn decode_shared<'a, W: Wire>(
    frame: &'a [u8],
    handles: &'a mut Handles,
    keep: &'a Keep,
) -> Result<W::View<'a>, FrameError> {
    decode_inline::<W>(frame, handles, keep)
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn decode_inline<'a, W: Wire>(
    frame: &'a [u8],
    handles: &'a mut Handles,
    keep: &'a Keep,
) -> Result<W::View<'a>, FrameError> {
    let mut reader = reader(frame, handles, keep, const { W::LAYOUT.frame_size() })?;
    W::get(&mut reader, &mut const { Cursor::after_header(Abi::HOST) })
}

/// Starts on a frame whose fixed part has `fixed` bytes.
#[cfg_attr(not(debug_assertions), inline(always))]
fn reader<'a>(
    frame: &'a [u8],
    handles: &'a mut Handles,
    keep: &'a Keep,
    fixed: usize,
) -> Result<Reader<'a>, FrameError> {
    let frame = if frame.len() < fixed { open_envelope(frame, handles, keep) } else { frame };
    Reader::new(frame, Abi::HOST, fixed, Some(handles)).map(|reader| reader.keeping(keep))
}

/// A frame that is too short for its op may be an envelope.
#[cold]
#[inline(never)]
fn open_envelope<'a>(frame: &'a [u8], handles: &mut Handles, keep: &'a Keep) -> &'a [u8] {
    let whole = contents(handles).filter(|_| frame.len() == Header::size(Abi::HOST)).map(std::mem::take);
    let Some(whole) = whole else { return frame };
    handles.pop();
    keep.push(whole).0
}

/// What is wrong with a frame's header, if it is not that of the op `expected`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn misfit(header: Header, expected: Header) -> Option<FrameError> {
    if header.ops_num != expected.ops_num {
        Some(FrameError::UnknownVector(header.ops_num))
    } else if header.vec_idx != expected.vec_idx {
        Some(FrameError::UnknownOp(header.vec_idx))
    } else if header.kind != expected.kind {
        Some(FrameError::WrongKind(header.vec_idx))
    } else {
        None
    }
}

/// An op that is answered.
pub trait Request: Received {
    /// The completion op.
    type Ack: Op<Args: 'static> + 'static;
    /// The exception op, or [`Never`].
    type Nak: Op<Args: 'static> + 'static;
    /// What the caller gets for a completion.
    type Output;
    /// What it gets for anything else.
    type Error: From<Error>;
    /// The copy of its control block that the caller of a recoverable request keeps.
    type Spare<'a>;

    /// Whether dropping the call sends an abort.
    const ABORTABLE: bool;
    /// Whether it keeps a spare.
    const RECOVERABLE: bool = false;

    /// Owns a completion.
    fn output(ack: View<'_, Self::Ack>) -> Self::Output;
    /// Owns an exception.
    fn exception(nak: View<'_, Self::Nak>) -> Self::Error;

    /// Makes the copy, if the request is recoverable.
    #[cfg_attr(not(debug_assertions), inline(always))]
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
    const HEADER: Header = Header::new(Kind::Reply, 0, 0, 0);
}
