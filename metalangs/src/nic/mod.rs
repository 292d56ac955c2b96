//! Network adapters: a network driver (ND) and its user, the network service requester (NSR).
//!
//! Beside the control channel there is one for each direction of packets. On those, control
//! blocks are the credits: a side may send only as many as it has been given, in chains of any
//! length. The whole sequence, as `examples/nic.rs` runs it:
//!
//! ```
#![doc = include_str!("../../examples/nic.rs")]
//! ```

mod values;

pub use ops::*;
use udi_channels::wire::repr::Index;
use udi_channels::{Buf, Chain, Status, Wire, metalanguage};
pub use values::{AddrMatch, Capabilities, Command, LinkEvent, MediaType, RxStatus, RxValid};

/// An adapter's address, of up to 20 bytes.
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[udi(flatten)]
pub struct MacAddress {
    mac_addr_len: u8,
    mac_addr: [u8; 20],
}

impl MacAddress {
    /// Gives `None` for more than 20 bytes.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let mut mac_addr = [0; 20];
        mac_addr.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(Self { mac_addr_len: bytes.len() as u8, mac_addr })
    }

    /// The address.
    pub fn as_bytes(&self) -> &[u8] {
        &self.mac_addr[..usize::from(self.mac_addr_len).min(20)]
    }
}

/// The control block of the ops that need no fields.
#[doc(alias = "udi_nic_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 1)]
pub struct NicCb;

/// The control block for binding. The ND fills it in.
#[doc(alias = "udi_nic_bind_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 2)]
pub struct BindCb {
    /// The kind of network.
    pub media_type: MediaType,
    /// The shortest packet.
    pub min_pdu_size: u32,
    /// The longest packet.
    pub max_pdu_size: u32,
    /// How many receive buffers the adapter can use.
    pub rx_hw_threshold: u32,
    /// What it can do.
    pub capabilities: Capabilities,
    /// How many multicast addresses it matches exactly.
    pub max_perfect_multicast: u8,
    /// How many it matches at all.
    pub max_total_multicast: u8,
    /// Its address.
    pub mac_addr: MacAddress,
}

/// The control block of a control request.
#[doc(alias = "udi_nic_ctrl_cb_t")]
#[derive(Wire, Clone, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 3)]
pub struct CtrlCb {
    /// What to do.
    pub command: Command,
    /// A count or switch, as the command defines.
    pub indicator: u32,
    /// Addresses, as the command defines.
    pub data_buf: Buf,
}

/// The control block of a status indication.
#[doc(alias = "udi_nic_status_cb_t")]
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq)]
#[udi(control_block = 4)]
pub struct StatusCb {
    /// What has happened.
    pub event: LinkEvent,
}

/// An adapter's state and counters.
#[doc(alias = "udi_nic_info_cb_t")]
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 5)]
pub struct InfoCb {
    /// Whether the adapter is enabled.
    pub interface_is_active: bool,
    /// Whether its link is up.
    pub link_is_active: bool,
    /// Whether it sends and receives at once.
    pub is_full_duplex: bool,
    /// The link's speed in Mbit/s.
    pub link_mbps: u32,
    /// Its speed in bit/s, for slow links.
    pub link_bps: u32,
    /// Packets sent.
    pub tx_packets: u32,
    /// Packets received.
    pub rx_packets: u32,
    /// Errors on sending.
    pub tx_errors: u32,
    /// Errors on receiving.
    pub rx_errors: u32,
    /// Packets dropped before sending.
    pub tx_discards: u32,
    /// Packets dropped after receiving.
    pub rx_discards: u32,
    /// Times that the adapter ran out of data while sending.
    pub tx_underrun: u32,
    /// Times that it ran out of room while receiving.
    pub rx_overrun: u32,
    /// Collisions.
    pub collisions: u32,
}

/// One packet to send, or the credit to send one.
#[doc(alias = "udi_nic_tx_cb_t")]
#[derive(Wire, Clone, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 6)]
pub struct TxCb {
    /// The packet; `None` in a credit.
    pub tx_buf: Option<Buf>,
    /// The NSR wants the credit back soon.
    pub completion_urgent: bool,
}

/// One received packet, or the room for one.
#[doc(alias = "udi_nic_rx_cb_t")]
#[derive(Wire, Clone, Debug, Default, PartialEq, Eq)]
#[udi(control_block = 7)]
pub struct RxCb {
    /// The packet.
    pub rx_buf: Buf,
    /// What is wrong with it.
    pub rx_status: RxStatus,
    /// How its address matched.
    pub addr_match: AddrMatch,
    /// The checksums that are known to be good.
    pub rx_valid: RxValid,
}

#[metalanguage(name = "nic")]
mod ops {
    use super::{BindCb, Chain, CtrlCb, Index, InfoCb, NicCb, RxCb, Status, StatusCb, TxCb};

    /// The ND's side of the control channel.
    #[doc(alias = "udi_nd_ctrl_ops_t")]
    #[ops(1, peer = NsrCtrl, bind, external)]
    pub trait NdCtrl {
        /// Binds. The NSR has spawned the two packet channels under these indices.
        #[doc(alias = "udi_nd_bind_req")]
        #[op(completion = nsr_bind_ack)]
        fn nd_bind_req(cb: BindCb, #[udi(as = Index)] tx_chan_index: u8, #[udi(as = Index)] rx_chan_index: u8);
        /// Unbinds, which closes the packet channels.
        #[doc(alias = "udi_nd_unbind_req")]
        #[op(completion = nsr_unbind_ack)]
        fn nd_unbind_req(cb: NicCb);
        /// Starts the adapter. The link's state follows in a status indication.
        #[doc(alias = "udi_nd_enable_req")]
        #[op(completion = nsr_enable_ack)]
        fn nd_enable_req(cb: NicCb);
        /// Stops the adapter. It has no reply.
        #[doc(alias = "udi_nd_disable_req")]
        fn nd_disable_req(cb: NicCb);
        /// Changes or reads a setting.
        #[doc(alias = "udi_nd_ctrl_req")]
        #[op(completion = nsr_ctrl_ack)]
        fn nd_ctrl_req(cb: CtrlCb);
        /// Reads the state and counters.
        #[doc(alias = "udi_nd_info_req")]
        #[op(completion = nsr_info_ack)]
        fn nd_info_req(cb: InfoCb, reset_statistics: bool);
    }

    /// The ND's side of the transmit channel.
    #[doc(alias = "udi_nd_tx_ops_t")]
    #[ops(2, peer = NsrTx, external)]
    pub trait NdTx {
        /// Sends packets, for one credit each.
        #[doc(alias = "udi_nd_tx_req")]
        #[op(completion = nsr_tx_rdy)]
        fn nd_tx_req(cb: Chain<TxCb>);
        /// Sends packets ahead of others.
        #[doc(alias = "udi_nd_exp_tx_req")]
        #[op(completion = nsr_tx_rdy)]
        fn nd_exp_tx_req(cb: Chain<TxCb>);
    }

    /// The ND's side of the receive channel.
    #[doc(alias = "udi_nd_rx_ops_t")]
    #[ops(3, peer = NsrRx, external)]
    pub trait NdRx {
        /// Supplies buffers for packets to come.
        #[doc(alias = "udi_nd_rx_rdy")]
        #[op(preserve(never))]
        fn nd_rx_rdy(cb: Chain<RxCb>);
    }

    /// The NSR's side of the control channel.
    #[doc(alias = "udi_nsr_ctrl_ops_t")]
    #[ops(4, peer = NdCtrl, initiator, bind, external)]
    pub trait NsrCtrl {
        /// The outcome of binding.
        #[doc(alias = "udi_nsr_bind_ack")]
        fn nsr_bind_ack(cb: BindCb, status: Status);
        /// The outcome of unbinding.
        #[doc(alias = "udi_nsr_unbind_ack")]
        fn nsr_unbind_ack(cb: NicCb, status: Status);
        /// The outcome of enabling.
        #[doc(alias = "udi_nsr_enable_ack")]
        fn nsr_enable_ack(cb: NicCb, status: Status);
        /// The outcome of a control request.
        #[doc(alias = "udi_nsr_ctrl_ack")]
        fn nsr_ctrl_ack(cb: CtrlCb, status: Status);
        /// The state and counters.
        #[doc(alias = "udi_nsr_info_ack")]
        fn nsr_info_ack(cb: InfoCb);
        /// The link's state has changed. It has no reply.
        #[doc(alias = "udi_nsr_status_ind")]
        fn nsr_status_ind(cb: StatusCb);
    }

    /// The NSR's side of the transmit channel.
    #[doc(alias = "udi_nsr_tx_ops_t")]
    #[ops(5, peer = NdTx, initiator, external)]
    pub trait NsrTx {
        /// Gives credits to send packets.
        #[doc(alias = "udi_nsr_tx_rdy")]
        #[op(preserve(never))]
        fn nsr_tx_rdy(cb: Chain<TxCb>);
    }

    /// The NSR's side of the receive channel.
    #[doc(alias = "udi_nsr_rx_ops_t")]
    #[ops(6, peer = NdRx, initiator, external)]
    pub trait NsrRx {
        /// Packets have arrived.
        #[doc(alias = "udi_nsr_rx_ind")]
        #[op(completion = nd_rx_rdy)]
        fn nsr_rx_ind(cb: Chain<RxCb>);
        /// Urgent packets have arrived.
        #[doc(alias = "udi_nsr_exp_rx_ind")]
        #[op(completion = nd_rx_rdy)]
        fn nsr_exp_rx_ind(cb: Chain<RxCb>);
    }
}
