//! Management: how the agent runs each driver instance.
//!
//! Drivers that implement [`agent::Driver`](crate::agent::Driver) never see these ops. The whole
//! sequence by hand, as `examples/management.rs` runs it:
//!
//! ```
#![doc = include_str!("../../examples/management.rs")]
//! ```

mod attribute;

pub use attribute::{Attribute, Filter, Value};
pub use ops::*;
use udi_channels::wire::repr::{CountAfter, Index, Movable};
use udi_channels::{Status, Wire, metalanguage};

/// A suspend or resume has changed how the device is reached.
pub const ROUTING_CHANGE: Status = Status::specific(1);
/// The `parent_id` that means any parent.
pub const ANY_PARENT: u8 = 0;

/// How freely a driver may use memory and other resources.
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum ResourceLevel {
    /// Give back all that is not essential.
    Critical = 1,
    /// Use little.
    Low = 2,
    /// Use the usual amount.
    Normal = 3,
    /// Use whatever helps.
    Plentiful = 4,
}

/// What an enumeration request asks for.
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum EnumerateLevel {
    /// The first child.
    Start = 1,
    /// The first child, after probing afresh.
    StartRescan = 2,
    /// The next child.
    Next = 3,
    /// The next change. This may stay unanswered for ever.
    New = 4,
    /// A child built from the given attributes.
    Directed = 5,
    /// That the child be forgotten.
    Release = 6,
}

/// What an enumeration request found.
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum EnumerateResult {
    /// The control block describes a child.
    Ok = 0,
    /// There will never be children.
    Leaf = 1,
    /// This pass is over.
    Done = 2,
    /// Begin a new pass.
    Rescan = 3,
    /// The child is gone.
    Removed = 4,
    /// The device itself is gone.
    RemovedSelf = 5,
    /// The child is forgotten.
    Released = 6,
    /// The request is refused.
    Failed = 255,
}

/// A change in a driver's relation to a parent.
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum MgmtOp {
    /// A suspend is coming.
    PrepareToSuspend = 1,
    /// Finish what is outstanding, and then hold or fail new work.
    Suspend = 2,
    /// Suspend, and shut the device down too.
    Shutdown = 3,
    /// The parent has stopped carrying traffic.
    ParentSuspended = 4,
    /// Return to normal work.
    Resume = 5,
    /// Detach from the parent.
    Unbind = 6,
}

flags! {
    /// Remarks on a management op.
    MgmtFlags(u8) {
        /// The driver's users will notice the change.
        NONTRANSPARENT = 1,
    }
}

/// The control block of a usage indication.
#[doc(alias = "udi_usage_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 1)]
pub struct UsageCb {
    /// The events to trace. The driver clears those that it cannot.
    pub trace_mask: u32,
    /// The metalanguage that the mask is for.
    #[udi(as = Index)]
    pub meta_idx: u8,
}

/// The control block of an enumeration.
#[doc(alias = "udi_enumerate_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 2)]
pub struct EnumerateCb<'a> {
    /// The parent's name for the child.
    pub child_id: u32,
    /// Bytes that go with the child.
    pub child_data: &'a [u8],
    /// Up to 255 attributes of the child.
    #[udi(as = CountAfter<Movable<Attribute>>)]
    pub attr_list: &'a [Attribute],
    /// Up to 255 conditions on the children to report.
    #[udi(as = CountAfter<Movable<Filter>>)]
    pub filter_list: &'a [Filter],
    /// The parent that the child belongs under, or [`ANY_PARENT`].
    pub parent_id: u8,
}

/// The control block of the other management ops.
#[doc(alias = "udi_mgmt_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 3)]
pub struct MgmtCb;

#[metalanguage(name = "management", first_vec_idx = 0)]
mod ops {
    use super::{
        EnumerateCb, EnumerateLevel, EnumerateResult, Index, MgmtCb, MgmtFlags, MgmtOp, ResourceLevel, Status, UsageCb,
    };

    /// The management agent's side.
    #[doc(alias = "udi_MA_ops_t")]
    #[ops(1, peer = Driver, initiator, external)]
    pub trait Agent {
        /// The driver has adjusted itself.
        #[doc(alias = "udi_usage_res")]
        fn usage_res(cb: UsageCb);
        /// A child, or the reason why there is none. `ops_idx` picks the vector for its bind channel.
        #[doc(alias = "udi_enumerate_ack")]
        fn enumerate_ack(cb: EnumerateCb<'_>, result: EnumerateResult, #[udi(as = Index)] ops_idx: u8);
        /// The management op is done or refused.
        #[doc(alias = "udi_devmgmt_ack")]
        fn devmgmt_ack(cb: MgmtCb, flags: MgmtFlags, status: Status);
        /// The driver has let go of everything.
        #[doc(alias = "udi_final_cleanup_ack")]
        fn final_cleanup_ack(cb: MgmtCb);
    }

    /// A driver's side.
    #[doc(alias = "udi_mgmt_ops_t")]
    #[ops(2, peer = Agent, external)]
    pub trait Driver {
        /// How freely to use resources. It is the first op that an instance gets.
        #[doc(alias = "udi_usage_ind")]
        #[op(completion = usage_res)]
        fn usage_ind(cb: UsageCb, level: ResourceLevel);
        /// Asks about children.
        #[doc(alias = "udi_enumerate_req")]
        #[op(completion = enumerate_ack)]
        fn enumerate_req(cb: EnumerateCb<'_>, level: EnumerateLevel);
        /// Suspends, resumes or unbinds.
        #[doc(alias = "udi_devmgmt_req")]
        #[op(completion = devmgmt_ack)]
        fn devmgmt_req(cb: MgmtCb, op: MgmtOp, parent_id: u8);
        /// The last op, once the instance has no parent and no child.
        #[doc(alias = "udi_final_cleanup_req")]
        #[op(completion = final_cleanup_ack)]
        fn final_cleanup_req(cb: MgmtCb);
    }
}
