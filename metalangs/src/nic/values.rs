//! The numbers and bits of the NIC metalanguage.

use udi_channels::Wire;

open_enum! {
    /// The kind of network.
    MediaType(u8) {
        /// Ethernet.
        ETHER = 0,
        /// Token Ring.
        TOKEN = 1,
        /// 100 Mbit/s Ethernet.
        FASTETHER = 2,
        /// Gigabit Ethernet.
        GIGETHER = 3,
        /// 100VG-AnyLAN.
        VGANYLAN = 4,
        /// FDDI.
        FDDI = 5,
        /// ATM.
        ATM = 6,
        /// Fibre Channel.
        FC = 7,
        /// Anything else.
        MISCMEDIA = 255,
    }
}

flags! {
    /// What an adapter can do.
    Capabilities(u32) {
        /// It computes IP checksums when sending.
        TX_IP_CKSUM = 1,
        /// It computes TCP checksums when sending.
        TX_TCP_CKSUM = 2,
        /// It computes UDP checksums when sending.
        TX_UDP_CKSUM = 4,
        /// It receives its own multicasts.
        MCAST_LOOPBK = 8,
        /// It receives its own broadcasts.
        BCAST_LOOPBK = 16,
        /// Its checksums on sending are to be used.
        USE_TX_CKSUM = 1 << 30,
        /// Its checksums on receiving are to be used.
        USE_RX_CKSUM = 1 << 31,
    }
}

open_enum! {
    /// A control request.
    Command(u8) {
        /// Receive more multicast addresses.
        ADD_MULTI = 1,
        /// Receive fewer.
        DEL_MULTI = 2,
        /// Receive every multicast.
        ALLMULTI_ON = 3,
        /// Stop doing so.
        ALLMULTI_OFF = 4,
        /// Read the MAC address in use.
        GET_CURR_MAC = 5,
        /// Change it.
        SET_CURR_MAC = 6,
        /// Read the factory's MAC address.
        GET_FACT_MAC = 7,
        /// Receive every packet.
        PROMISC_ON = 8,
        /// Stop doing so.
        PROMISC_OFF = 9,
        /// Reset the adapter.
        HW_RESET = 10,
        /// Choose whether damaged packets are passed on.
        BAD_RXPKT = 11,
    }
}

/// A change in the link's state.
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum LinkEvent {
    /// The link is down.
    Down = 0,
    /// The link is up.
    Up = 1,
    /// The adapter was reset.
    Reset = 2,
}

flags! {
    /// What is wrong with a received packet.
    RxStatus(u8) {
        /// Its checksum is bad.
        BADCKSUM = 1,
        /// It is too short.
        UNDERRUN = 2,
        /// It is too long.
        OVERRUN = 4,
        /// It has stray bits at the end.
        DRIBBLE = 8,
        /// Its framing is bad.
        FRAME_ERR = 16,
        /// The MAC layer reported an error.
        MAC_ERR = 32,
        /// Something else.
        OTHER_ERR = 128,
    }
}

/// How a received packet's address matched.
#[derive(Wire, Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum AddrMatch {
    /// The adapter does not say.
    #[default]
    Unknown = 0,
    /// Exactly.
    Exact = 1,
    /// By a multicast hash, so perhaps by chance.
    Hash = 2,
    /// It is a broadcast.
    Broadcast = 3,
}

flags! {
    /// The checksums that the adapter has verified.
    RxValid(u8) {
        /// The IP header's.
        GOOD_IP_CKSUM = 1,
        /// TCP's.
        GOOD_TCP_CKSUM = 2,
        /// UDP's.
        GOOD_UDP_CKSUM = 4,
    }
}
