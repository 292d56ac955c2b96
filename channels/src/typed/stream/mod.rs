//! Streams of items, as fields, arguments and answers.
//!
//! A stream is a channel of a metalanguage of three ops, which is generic and so is declared by hand
//! in `ops`. Its receiving end travels as any end does.

mod ops;
mod receiver;
mod sender;

pub use ops::{Item, NoException, StreamException};
pub use receiver::{NextItem, Streaming};
pub use sender::StreamSender;
