//! The rules of a channel end, as plain data behind `&mut self`.
//!
//! Nothing here has an atomic, a clock or any I/O. Frames and wakers are type parameters that are
//! only stored and handed back, so none is ever woken or dropped under the lock that guards these
//! rules, and tests can use numbers for both.

mod calls;
mod credit;
#[cfg(udi_linux)]
mod gaps;
mod greeting;
mod inbox;
mod lifecycle;
mod list;
mod outbox;
mod passage;
mod refusal;
#[cfg(udi_linux)]
mod shortage;
mod table;
#[cfg(all(test, not(loom)))]
mod tests;
mod window;

pub(crate) use calls::{Accepted, Calls, Next, Progress, Released, Room};
pub(crate) use credit::Credit;
#[cfg(udi_linux)]
pub(crate) use gaps::Gaps;
pub(crate) use greeting::{EXTENDED, FULL, Greeting, Schema, check_hellos, check_room};
pub(crate) use inbox::Inbox;
pub(crate) use lifecycle::{Lifecycle, Receiver, cause_of_close, close_reason, one_line};
pub(crate) use passage::Passage;
pub(crate) use refusal::Refusal;
#[cfg(udi_linux)]
pub(crate) use shortage::{PATIENCE, Shortage, retry_after};
pub(crate) use table::Sleeper;
pub(crate) use window::Window;
