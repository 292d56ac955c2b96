//! The bus bridge: a device's binding to its bus, and its interrupts.
//!
//! Each interrupt has a channel of its own, which the device spawns under the interrupt's index.
//! The whole sequence, as `examples/bridge.rs` runs it:
//!
//! ```
#![doc = include_str!("../examples/bridge.rs")]
//! ```

pub use ops::*;
use udi_channels::wire::repr::{DmaConstraints, Index, PioHandle};
use udi_channels::{Buf, Status, Wire, metalanguage};

open_enum! {
    /// The byte order that a bus prefers for DMA.
    Endianness(u8) {
        /// Either will do.
        ANY = 1,
        /// Most significant byte first.
        BIG = 0x20,
        /// Least significant byte first.
        LITTLE = 0x40,
    }
}

flags! {
    /// What the dispatcher says of an interrupt.
    IntrFlags(u8) {
        /// The handler need not mask the interrupt.
        MASKING_NOT_REQUIRED = 1,
        /// Interrupts came while no control block was on hand.
        OVERRUN_OCCURRED = 2,
        /// The preprocessing handle has been run.
        PREPROCESSED = 4,
    }
}

flags! {
    /// What came of an interrupt.
    IntrResult(u16) {
        /// It was not this device's.
        UNCLAIMED = 1,
        /// It needs no event.
        NO_EVENT = 2,
    }
}

/// The control block for binding and unbinding.
#[doc(alias = "udi_bus_bind_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 1)]
pub struct BusBindCb;

/// The control block for attaching an interrupt.
#[doc(alias = "udi_intr_attach_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 2)]
pub struct IntrAttachCb {
    /// The interrupt, and the index under which its channel was spawned.
    #[udi(as = Index)]
    pub interrupt_idx: u8,
    /// How many event control blocks the handler will supply at least.
    pub min_event_pend: u8,
    /// A token for the I/O to run on each interrupt, or 0.
    #[udi(as = PioHandle)]
    pub preprocessing_handle: u32,
}

/// The control block for detaching an interrupt.
#[doc(alias = "udi_intr_detach_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 3)]
pub struct IntrDetachCb {
    /// The interrupt.
    #[udi(as = Index)]
    pub interrupt_idx: u8,
}

/// The control block of one interrupt.
#[doc(alias = "udi_intr_event_cb_t")]
#[derive(Wire, Clone, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 4)]
pub struct IntrEventCb {
    /// What preprocessing has read.
    pub event_buf: Buf,
    /// What came of it.
    pub intr_result: IntrResult,
}

#[metalanguage(name = "bridge")]
mod ops {
    use super::{BusBindCb, DmaConstraints, Endianness, IntrAttachCb, IntrDetachCb, IntrEventCb, IntrFlags, Status};

    /// The device driver's side of the bind channel.
    #[doc(alias = "udi_bus_device_ops_t")]
    #[ops(1, peer = Bridge, initiator, bind, external)]
    pub trait Device {
        /// The outcome of binding. `dma_constraints` is a token of the bridge's.
        #[doc(alias = "udi_bus_bind_ack")]
        fn bus_bind_ack(
            cb: BusBindCb,
            #[udi(as = DmaConstraints)] dma_constraints: u32,
            preferred_endianness: Endianness,
            status: Status,
        );
        /// The binding has ended.
        #[doc(alias = "udi_bus_unbind_ack")]
        fn bus_unbind_ack(cb: BusBindCb);
        /// The outcome of attaching. After a failure, the device closes the channel that it spawned.
        #[doc(alias = "udi_intr_attach_ack")]
        fn intr_attach_ack(cb: IntrAttachCb, status: Status);
        /// The bridge has closed the interrupt's channel.
        #[doc(alias = "udi_intr_detach_ack")]
        fn intr_detach_ack(cb: IntrDetachCb);
    }

    /// The bridge driver's side of the bind channel.
    #[doc(alias = "udi_bus_bridge_ops_t")]
    #[ops(2, peer = Device, bind, external)]
    pub trait Bridge {
        /// Binds a device to the bus.
        #[doc(alias = "udi_bus_bind_req")]
        #[op(completion = bus_bind_ack)]
        fn bus_bind_req(cb: BusBindCb);
        /// Unbinds it.
        #[doc(alias = "udi_bus_unbind_req")]
        #[op(completion = bus_unbind_ack)]
        fn bus_unbind_req(cb: BusBindCb);
        /// Attaches an interrupt. The bridge joins its channel before it answers.
        #[doc(alias = "udi_intr_attach_req")]
        #[op(completion = intr_attach_ack)]
        fn intr_attach_req(cb: IntrAttachCb);
        /// Detaches an interrupt.
        #[doc(alias = "udi_intr_detach_req")]
        #[op(completion = intr_detach_ack)]
        fn intr_detach_req(cb: IntrDetachCb);
    }

    /// The device driver's side of an interrupt's channel.
    #[doc(alias = "udi_intr_handler_ops_t")]
    #[ops(3, peer = Dispatcher, initiator, external)]
    pub trait Interrupt {
        /// An interrupt has occurred. It uses up one control block.
        #[doc(alias = "udi_intr_event_ind")]
        #[op(completion = intr_event_rdy)]
        fn intr_event_ind(cb: IntrEventCb, flags: IntrFlags);
    }

    /// The bridge driver's side of an interrupt's channel.
    #[doc(alias = "udi_intr_dispatcher_ops_t")]
    #[ops(4, peer = Interrupt, external)]
    pub trait Dispatcher {
        /// Supplies a control block for a later interrupt.
        #[doc(alias = "udi_intr_event_rdy")]
        #[op(preserve(never))]
        fn intr_event_rdy(cb: IntrEventCb);
    }
}
