//! Generic I/O: reads and writes of a device, and events from it.
//!
//! The whole sequence, as `examples/gio.rs` runs it:
//!
//! ```
#![doc = include_str!("../examples/gio.rs")]
//! ```

pub use ops::*;
use udi_channels::wire::repr::Halves;
use udi_channels::{Buf, DriverTyped, Status, Wire, metalanguage};

open_enum! {
    /// What a transfer does: a code below 64, and the bits [`READ`](Self::READ) and
    /// [`WRITE`](Self::WRITE) for the ways in which data moves.
    #[doc(alias = "udi_gio_op_t")]
    Op(u8) {
        /// The standard read. Its parameters are [`RwParams`].
        READ = 0x40,
        /// The standard write. Its parameters are [`RwParams`].
        WRITE = 0x80,
        /// Enters diagnostic mode.
        DIAG_ENABLE = 1,
        /// Leaves diagnostic mode.
        DIAG_DISABLE = 2,
        /// Runs a test. Its parameters begin with [`DiagParams`].
        DIAG_RUN_TEST = 0x43,
    }
}

impl Op {
    /// The lowest code that a driver may define.
    pub const CUSTOM: u8 = 16;

    /// Whether data moves toward the client.
    pub const fn reads(self) -> bool {
        self.0 & Self::READ.0 != 0
    }

    /// Whether data moves toward the provider.
    pub const fn writes(self) -> bool {
        self.0 & Self::WRITE.0 != 0
    }
}

/// Where a standard read or write starts.
#[doc(alias = "udi_gio_rw_params_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct RwParams {
    offset_lo: u32,
    offset_hi: u32,
}

impl RwParams {
    /// At `offset` bytes from the device's start.
    pub const fn new(offset: u64) -> Self {
        Self { offset_lo: offset as u32, offset_hi: (offset >> 32) as u32 }
    }

    /// The offset. A sequential device ignores it.
    pub const fn offset(self) -> u64 {
        (self.offset_hi as u64) << 32 | self.offset_lo as u64
    }
}

/// Which diagnostic test to run.
#[doc(alias = "udi_gio_diag_params_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct DiagParams {
    /// The test's number.
    pub test_num: u8,
    /// How many bytes of the test's own parameters follow.
    pub test_params_size: u8,
}

/// What a provider demands of transfers.
#[doc(alias = "udi_xfer_constraints_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(flatten)]
pub struct XferConstraints {
    /// The most bytes in a transfer, or 0 for no limit.
    pub max: u32,
    /// The size that works best, or 0.
    pub typical: u32,
    /// Sizes must be multiples of this.
    pub granularity: u32,
    /// A transfer cannot be split.
    pub one_piece: bool,
    /// A transfer cannot be padded to the granularity.
    pub exact_size: bool,
    /// Transfers must be kept in order.
    pub no_reorder: bool,
}

/// The control block for binding and unbinding.
#[doc(alias = "udi_gio_bind_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 1)]
pub struct BindCb {
    /// Filled in by the provider.
    pub xfer_constraints: XferConstraints,
}

/// The control block of a transfer.
#[doc(alias = "udi_gio_xfer_cb_t")]
#[derive(Wire, Clone, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 2)]
pub struct XferCb {
    /// What to do.
    pub op: Op,
    /// The op's parameters.
    pub tr_params: DriverTyped,
    /// The data, or the room for it. Its length is the transfer's.
    pub data_buf: Buf,
}

impl XferCb {
    /// A standard read that fills `buf`.
    pub fn read(offset: u64, buf: Buf) -> Self {
        Self { op: Op::READ, tr_params: DriverTyped::new(RwParams::new(offset)), data_buf: buf }
    }

    /// A standard write of `buf`.
    pub fn write(offset: u64, buf: Buf) -> Self {
        Self { op: Op::WRITE, ..Self::read(offset, buf) }
    }

    /// The offset, if the parameters are [`RwParams`].
    pub fn offset(&self) -> Option<u64> {
        self.tr_params.get().map(RwParams::offset)
    }
}

/// The control block of an event.
#[doc(alias = "udi_gio_event_cb_t")]
#[derive(Wire, Clone, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 3)]
pub struct EventCb {
    /// What has happened, in the driver's own numbering.
    pub event_code: u8,
    /// The event's details.
    pub event_params: DriverTyped,
}

#[metalanguage(name = "gio")]
mod ops {
    use super::{BindCb, EventCb, Halves, Status, XferCb};

    /// The side that has the device.
    #[doc(alias = "udi_gio_provider_ops_t")]
    #[ops(1, peer = Client, bind, external, internal)]
    pub trait Provider {
        /// Starts using the device.
        #[doc(alias = "udi_gio_bind_req")]
        #[op(1, completion = bind_ack)]
        fn bind_req(cb: BindCb);
        /// Stops using it.
        #[doc(alias = "udi_gio_unbind_req")]
        #[op(2, completion = unbind_ack)]
        fn unbind_req(cb: BindCb);
        /// Moves data, or gives a command.
        #[doc(alias = "udi_gio_xfer_req")]
        #[op(3, abortable, recoverable, completion = xfer_ack, exception = xfer_nak, preserve(op & 0x80 == 0x80))]
        fn xfer_req(cb: XferCb);
        /// The client has seen the event.
        #[doc(alias = "udi_gio_event_res")]
        #[op(4)]
        fn event_res(cb: EventCb);
    }

    /// The side that uses the device.
    #[doc(alias = "udi_gio_client_ops_t")]
    #[ops(2, peer = Provider, initiator, bind, external, internal)]
    pub trait Client {
        /// The outcome of binding. A size of 0 means a sequential device.
        #[doc(alias = "udi_gio_bind_ack")]
        #[op(1)]
        fn bind_ack(cb: BindCb, #[udi(as = Halves)] device_size: u64, status: Status);
        /// The binding has ended.
        #[doc(alias = "udi_gio_unbind_ack")]
        #[op(2)]
        fn unbind_ack(cb: BindCb);
        /// The whole buffer was moved.
        #[doc(alias = "udi_gio_xfer_ack")]
        #[op(3, preserve(op & 0x40 == 0x40))]
        fn xfer_ack(cb: XferCb);
        /// The transfer failed or was short. After a short one, the buffer's length is what was moved.
        #[doc(alias = "udi_gio_xfer_nak")]
        #[op(4)]
        fn xfer_nak(cb: XferCb, status: Status);
        /// Something has happened at the device.
        #[doc(alias = "udi_gio_event_ind")]
        #[op(5, completion = event_res)]
        fn event_ind(cb: EventCb);
    }
}
