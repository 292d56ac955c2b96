//! The typed front of an endpoint: sending, requesting, answering and receiving.

mod adapters;
#[cfg(feature = "rkyv")]
#[allow(unsafe_code)]
mod archive;
mod direct;
mod end;
mod exchange;
mod handles;
mod ops;
mod outgoing;
mod recv;
mod request;
mod responder;
mod returned;
mod sending;
mod stream;
mod timeout;

pub use adapters::{CallSink, CallStream};
#[cfg(feature = "rkyv")]
pub use archive::{Archivable, Archive};
pub(crate) use direct::{DirectCall, DirectEntry};
pub use end::{End, channel, channel_with};
#[cfg(unix)]
pub use handles::Descriptor;
pub use ops::{
    BackendStub, Delivery, DirectStub, Never, Op, OpsVector, Received, Receiver, Request, Sender, Typed, View,
    backend_stub, direct_stub, with_stubs,
};
pub(crate) use ops::{is_light, misfit, schema_of};
pub use outgoing::{Filler, NoFill};
pub use recv::{Recv, RecvBatch};
pub use request::{Call, Read};
pub use responder::{AnswerTo, Responder};
pub use returned::{Returned, compact, position};
pub use sending::Sending;
pub use stream::{Item, NextItem, NoException, StreamException, StreamSender, Streaming};
pub use timeout::WithTimeout;
