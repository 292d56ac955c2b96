//! One binding to a network driver, in the shape of a smoltcp device.

use std::collections::VecDeque;

use smoltcp::phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::time::Instant;
use udi_channels::{Buf, Chain, Error, Pool, Sender};
use udi_metalangs::nic::{BindCb, NsrRx, NsrTx, RxCb, TxCb};

/// The most control blocks that go in one call.
const MAX_CHAIN: usize = 32;

pub(crate) struct Link {
    tx: Sender<NsrTx>,
    rx: Sender<NsrRx>,
    /// Packets that smoltcp has yet to see.
    arrived: VecDeque<RxCb>,
    /// Buffers to give back to the network driver.
    emptied: Vec<RxCb>,
    outbox: Outbox,
}

pub(crate) struct Outbox {
    pool: Pool,
    credits: usize,
    packets: Vec<TxCb>,
}

impl Link {
    /// A link with no credits, whose receive buffers go out at the first [`flush`](Self::flush).
    pub(crate) fn new(tx: Sender<NsrTx>, rx: Sender<NsrRx>, adapter: &BindCb) -> Result<Self, Error> {
        let depth = adapter.rx_hw_threshold.clamp(1, 256) as usize;
        let pool = Pool::builder(3 * depth, adapter.max_pdu_size as usize).shared().build()?;
        let empty = |_| pool.try_take(0).map(|rx_buf| RxCb { rx_buf, ..RxCb::default() });
        let emptied = (0..depth).map(empty).collect::<Result<_, _>>()?;
        let outbox = Outbox { pool, credits: 0, packets: Vec::new() };
        Ok(Self { tx, rx, arrived: VecDeque::new(), emptied, outbox })
    }

    pub(crate) fn add_credits(&mut self, count: usize) {
        self.outbox.credits += count;
    }

    pub(crate) fn add_packets(&mut self, packets: Chain<RxCb>) {
        self.arrived.extend(packets);
    }

    pub(crate) fn has_credit(&self) -> bool {
        self.outbox.credits > 0
    }

    /// Sends the packets that smoltcp has made, and the buffers that it has finished with.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        let size = self.outbox.pool.buffer_size();
        self.emptied.iter_mut().for_each(|cb| cb.rx_buf.set_len(size));
        chains(&mut self.emptied).try_for_each(|chain| self.rx.nd_rx_rdy(chain).post())?;
        chains(&mut self.outbox.packets).try_for_each(|chain| self.tx.nd_tx_req(chain).post())
    }
}

fn chains<T>(cbs: &mut Vec<T>) -> impl Iterator<Item = Chain<T>> {
    let mut cbs = cbs.drain(..);
    std::iter::from_fn(move || (cbs.len() > 0).then(|| cbs.by_ref().take(MAX_CHAIN).collect()))
}

impl Device for Link {
    type RxToken<'a> = Packet<'a>;
    type TxToken<'a> = &'a mut Outbox;

    /// smoltcp may answer any packet at once, so each waits until there is a credit.
    fn receive(&mut self, _: Instant) -> Option<(Packet<'_>, &mut Outbox)> {
        let cb = self.arrived.pop_front_if(|_| self.outbox.credits > 0)?;
        Some((Packet(&self.emptied.push_mut(cb).rx_buf), &mut self.outbox))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Outbox> {
        self.has_credit().then_some(&mut self.outbox)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ethernet, self.outbox.pool.buffer_size());
        capabilities
    }
}

pub(crate) struct Packet<'a>(&'a [u8]);

impl RxToken for Packet<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl TxToken for &mut Outbox {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, fill: F) -> R {
        // From another process, a credit can come back before its buffer does.
        let mut packet = self.pool.try_take(len).unwrap_or_else(|_| Buf::zeroed(len));
        let output = fill(&mut packet);
        self.credits -= 1;
        self.packets.push(TxCb { tx_buf: Some(packet), ..TxCb::default() });
        output
    }
}
