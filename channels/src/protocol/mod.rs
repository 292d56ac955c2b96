//! The rules of a channel end, as plain data behind `&mut self`.
//!
//! Nothing here has an atomic, a clock or any I/O. Frames and wakers are type parameters that are
//! only stored and handed back, so none is ever woken or dropped under the lock that guards these
//! rules, and tests can use numbers for both.

mod calls;
mod credit;
mod greeting;
mod inbox;
mod lifecycle;
mod list;
mod outbox;
mod table;
#[cfg(all(test, not(loom)))]
mod tests;

pub(crate) use calls::{Accepted, Calls, Next, Progress, Released, Room};
pub(crate) use credit::Credit;
pub(crate) use greeting::{Greeting, Schema};
pub(crate) use inbox::Inbox;
pub(crate) use lifecycle::{Lifecycle, Receiver, Refusal, cause_of_close, close_reason};
pub(crate) use table::Sleeper;
