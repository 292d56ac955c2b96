//! The typed front of a port: sending, requesting, answering and receiving.

mod adapters;
mod handles;
mod outgoing;
mod recv;
mod request;
mod responder;
mod sending;

pub use adapters::{CallSink, CallStream};
#[cfg(unix)]
pub use handles::Descriptor;
pub(crate) use handles::{put_handle, take_handle};
pub(crate) use outgoing::Args;
pub use outgoing::{Filler, NoFill};
pub use recv::{Recv, RecvBatch};
pub use request::{Call, Read};
pub(crate) use responder::answer;
pub use responder::{RequestId, Responder};
pub use sending::Sending;
