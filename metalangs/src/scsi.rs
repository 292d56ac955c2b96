//! SCSI: commands from a peripheral driver to a host adapter driver.
//!
//! The whole sequence, as `examples/scsi.rs` runs it:
//!
//! ```
#![doc = include_str!("../examples/scsi.rs")]
//! ```

pub use ops::*;
use udi_channels::wire::repr::CountBefore;
use udi_channels::{Buf, Status, Wire, metalanguage};

/// The statuses that only SCSI has.
pub mod status {
    use udi_channels::Status;

    /// The device's status byte is not zero. Sense data may come with it.
    pub const NONZERO_STATUS_BYTE: Status = Status::specific(1);
    /// An auto contingent allegiance is pending.
    pub const ACA_PENDING: Status = Status::specific(2);
    /// The device is not there.
    pub const NOT_PRESENT: Status = Status::specific(3);
    /// The device entered a wrong bus phase.
    pub const DEVICE_PHASE_ERROR: Status = Status::specific(4);
    /// The device let go of the bus too soon.
    pub const UNEXPECTED_BUS_FREE: Status = Status::specific(5);
    /// The device had a parity error.
    pub const DEVICE_PARITY_ERROR: Status = Status::specific(6);
    /// The host adapter reset the bus.
    pub const ABORTED_HD_BUS_RESET: Status = Status::specific(7);
    /// Another initiator reset the bus.
    pub const ABORTED_RMT_BUS_RESET: Status = Status::specific(8);
    /// A requested bus reset ended the command.
    pub const ABORTED_REQ_BUS_RESET: Status = Status::specific(9);
    /// A requested target reset ended the command.
    pub const ABORTED_REQ_TGT_RESET: Status = Status::specific(10);
    /// The link failed.
    pub const LINK_FAILURE: Status = Status::specific(11);
    /// The device did not answer its selection.
    pub const SELECTION_TIMEOUT: Status = Status::specific(12);
    /// The host adapter gave the command up.
    pub const HD_ABORTED: Status = Status::specific(13);
    /// A control request failed.
    pub const CTL_FAILED: Status = Status::specific(100);
}

flags! {
    /// The events that a peripheral driver wants, or that an adapter offers.
    Events(u16) {
        /// Asynchronous event notifications.
        AEN = 1,
        /// Resets of the target.
        TGT_RESET = 2,
        /// Resets of the bus.
        BUS_RESET = 4,
        /// Reselections that nobody asked for.
        UNSOLICITED_RESELECT = 8,
    }
}

/// One event.
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum EventKind {
    /// An asynchronous event notification, with data.
    Aen = 1,
    /// The target was reset.
    TgtReset = 2,
    /// The bus was reset.
    BusReset = 4,
    /// A reselection that nobody asked for.
    UnsolicitedReselect = 8,
}

flags! {
    /// How to bind.
    BindFlags(u16) {
        /// No other driver may be bound.
        EXCLUSIVE = 1,
        /// The same, for a short time.
        TEMP_BIND_EXCLUSIVE = 2,
    }
}

flags! {
    /// How a command moves data.
    IoFlags(u16) {
        /// From the device.
        DATA_IN = 1,
        /// To the device.
        DATA_OUT = 2,
        /// The device must keep the bus meanwhile.
        NO_DISCONNECT = 4,
    }
}

/// How a command is queued at the device.
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum TaskAttribute {
    /// In any order.
    #[default]
    Simple = 1,
    /// After those before it, and before those after it.
    Ordered = 2,
    /// First.
    HeadOfQueue = 3,
    /// To clear an auto contingent allegiance.
    Aca = 4,
    /// With no tag.
    Untagged = 5,
}

/// A control request.
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum CtlFunction {
    /// Abort this driver's commands.
    AbortTaskSet = 1,
    /// Abort every driver's commands.
    ClearTaskSet = 2,
    /// Reset the logical unit.
    LunReset = 3,
    /// Reset the target.
    TgtReset = 4,
    /// Reset the bus.
    BusReset = 5,
    /// Clear an auto contingent allegiance.
    ClearAca = 6,
    /// Change the queue depth.
    SetQueueDepth = 7,
}

/// The control block for binding and unbinding.
#[doc(alias = "udi_scsi_bind_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 1)]
pub struct BindCb {
    /// The events asked for, and in the answer those granted.
    pub events: Events,
}

/// The control block of a command.
#[doc(alias = "udi_scsi_io_cb_t")]
#[derive(Wire, Clone, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 2)]
pub struct IoCb<'a> {
    /// The data, or the room for it.
    pub data_buf: Buf,
    /// Milliseconds that the command may take, or 0 for no limit.
    pub timeout: u32,
    /// How data moves.
    pub flags: IoFlags,
    /// How it is queued.
    pub attribute: TaskAttribute,
    /// The command's bytes: up to 255.
    #[udi(as = CountBefore<&[u8]>)]
    pub cdb: &'a [u8],
}

/// The control block of a control request.
#[doc(alias = "udi_scsi_ctl_cb_t")]
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq)]
#[udi(control_block = 3)]
pub struct CtlCb {
    /// What to do.
    pub ctrl_func: CtlFunction,
    /// The new depth, for [`CtlFunction::SetQueueDepth`].
    pub queue_depth: u16,
}

/// The control block of an event.
#[doc(alias = "udi_scsi_event_cb_t")]
#[derive(Wire, Clone, Debug, PartialEq, Eq)]
#[udi(control_block = 4)]
pub struct EventCb {
    /// What has happened.
    pub event: EventKind,
    /// The data of an [`EventKind::Aen`].
    pub aen_data_buf: Buf,
}

#[metalanguage(name = "scsi")]
mod ops {
    use super::{BindCb, BindFlags, Buf, CtlCb, EventCb, IoCb, Status};

    /// The peripheral driver's side.
    #[doc(alias = "udi_scsi_pd_ops_t")]
    #[ops(1, peer = Adapter, initiator, bind, external)]
    pub trait Peripheral {
        /// The outcome of binding, and the milliseconds that the adapter adds to each timeout.
        #[doc(alias = "udi_scsi_bind_ack")]
        fn bind_ack(cb: BindCb, hd_timeout_increase: u32, status: Status);
        /// The binding has ended.
        #[doc(alias = "udi_scsi_unbind_ack")]
        fn unbind_ack(cb: BindCb);
        /// The command succeeded in full.
        #[doc(alias = "udi_scsi_io_ack")]
        #[op(preserve(flags & 1 == 1))]
        fn io_ack(cb: IoCb<'_>);
        /// It did not. `scsi_status` is the device's status byte, and `sense_status` that of fetching `sense_buf`.
        #[doc(alias = "udi_scsi_io_nak")]
        fn io_nak(cb: IoCb<'_>, req_status: Status, scsi_status: u8, sense_status: u8, sense_buf: Buf);
        /// The outcome of a control request.
        #[doc(alias = "udi_scsi_ctl_ack")]
        fn ctl_ack(cb: CtlCb, status: Status);
        /// Something has happened. An event that a control request causes comes before its answer.
        #[doc(alias = "udi_scsi_event_ind")]
        #[op(completion = event_res)]
        fn event_ind(cb: EventCb);
    }

    /// The host adapter driver's side.
    #[doc(alias = "udi_scsi_hd_ops_t")]
    #[ops(2, peer = Peripheral, bind, external)]
    pub trait Adapter {
        /// Starts using a device.
        #[doc(alias = "udi_scsi_bind_req")]
        #[op(completion = bind_ack)]
        fn bind_req(cb: BindCb, bind_flags: BindFlags, queue_depth: u16, max_sense_len: u16, aen_buf_size: u16);
        /// Stops using it. It may be bound again.
        #[doc(alias = "udi_scsi_unbind_req")]
        #[op(completion = unbind_ack)]
        fn unbind_req(cb: BindCb);
        /// Runs a command.
        #[doc(alias = "udi_scsi_io_req")]
        #[op(abortable, recoverable, completion = io_ack, exception = io_nak, preserve(flags & 2 == 2))]
        fn io_req(cb: IoCb<'_>);
        /// Aborts, resets, or changes the queue depth.
        #[doc(alias = "udi_scsi_ctl_req")]
        #[op(recoverable, completion = ctl_ack)]
        fn ctl_req(cb: CtlCb);
        /// The peripheral driver has seen the event.
        #[doc(alias = "udi_scsi_event_res")]
        #[op(preserve(never))]
        fn event_res(cb: EventCb);
    }
}
