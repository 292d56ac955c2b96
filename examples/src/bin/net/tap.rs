//! The network driver: it moves frames between a TAP interface and the NIC metalanguage.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use futures::StreamExt;
use futures::channel::mpsc;
use udi_channels::runtime::readable;
use udi_channels::{Chain, Context, Error, Local, LooseEnd, Sender, Status};
use udi_examples::keeper::Keeper;
use udi_metalangs::agent::{Child, Driver, Failure, Hotplug};
use udi_metalangs::nic::{
    BindCb, InfoCb, LinkEvent, MacAddress, NdBindReply, NdCtrl, NdCtrlHandler, NdEnableReply, NdInfoReply, NdRx,
    NdRxHandler, NdTx, NdTxHandler, NdUnbindReply, NicCb, RxCb, StatusCb, TxCb,
};

/// An Ethernet header and 1,500 bytes.
const MAX_FRAME: u32 = 1514;
/// How many packets the requester may have on their way, in each direction.
const CREDITS: usize = 128;
/// The longest chain of received packets. The requester works on one while the next is read.
const BURST: usize = 32;

pub(crate) struct Tap {
    file: Option<Arc<File>>,
    address: [u8; 6],
    hotplug: Hotplug,
    binding: Option<Binding>,
    info: InfoCb,
}

/// The packet channels of the requester that is bound.
struct Binding {
    tx: Sender<NdTx>,
    rx: Sender<NdRx>,
    /// Takes empty buffers to the task that receives. Dropping it ends that task.
    buffers: mpsc::UnboundedSender<RxCb>,
}

impl Drop for Binding {
    fn drop(&mut self) {
        self.tx.as_ref().close();
        self.rx.as_ref().close();
    }
}

impl Tap {
    pub(crate) fn new(address: [u8; 6], hotplug: Hotplug) -> Self {
        Self { file: None, address, hotplug, binding: None, info: InfoCb::default() }
    }

    fn join(&mut self, cx: &Context<Self, NdCtrl>, tx: u8, rx: u8) -> Result<(), Error> {
        let file = self.file.clone().ok_or(Error::Invalid("the driver has no interface"))?;
        let (tx, rx) = (cx.channel().join::<NdTx>(tx)?, cx.channel().join::<NdRx>(rx)?);
        tx.nsr_tx_rdy(Chain::from_iter(vec![TxCb::default(); CREDITS])).post()?;
        let (buffers, supply) = mpsc::unbounded();
        self.binding = Some(Binding { tx: tx.sender(), rx: rx.sender(), buffers });
        let (this, sender, hotplug) = (cx.local().clone(), rx.sender(), self.hotplug.clone());
        cx.spawn(async move {
            // Reading fails once the interface has been deleted.
            if receive(this, &file, sender, supply).await.is_err() {
                hotplug.remove_self();
            }
        });
        cx.serve(tx);
        cx.serve(rx);
        Ok(())
    }
}

/// Reads frames into the requester's buffers. While it supplies none, they wait in the kernel.
async fn receive(
    this: Local<Tap>,
    mut file: &File,
    rx: Sender<NdRx>,
    mut supply: mpsc::UnboundedReceiver<RxCb>,
) -> io::Result<()> {
    let mut spare = None;
    loop {
        if spare.is_none() {
            let Some(cb) = supply.next().await else { return Ok(()) };
            spare = Some(cb);
        }
        readable(file).await?;
        let (mut packets, is_enabled) = (Chain::new(), this.with(|tap| tap.info.interface_is_active));
        while packets.len() < BURST
            && let Some(mut cb) = spare.take().or_else(|| supply.try_recv().ok())
        {
            match file.read(&mut cb.rx_buf) {
                Ok(len) if is_enabled => {
                    cb.rx_buf.truncate(len);
                    packets.push(cb);
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {
                    spare = Some(cb);
                    break;
                }
            }
        }
        this.with(|tap| tap.info.rx_packets = tap.info.rx_packets.wrapping_add(packets.len() as u32));
        if !packets.is_empty() && rx.nsr_rx_ind(packets).await.is_err() {
            return Ok(());
        }
    }
}

impl Driver for Tap {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let file = Keeper::borrow(parent).await?;
        this.with(|tap| tap.file = Some(Arc::new(file)));
        Ok(())
    }

    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(|| Child::new(0).with("class", "nic"))
    }

    fn attach(&mut self, this: &Local<Self>, _child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        this.serve(child.typed::<NdCtrl>()?);
        Ok(())
    }
}

impl NdCtrlHandler for Tap {
    fn nd_bind_req(&mut self, cx: &mut Context<Self, NdCtrl>, cb: BindCb, tx: u8, rx: u8, reply: NdBindReply) {
        let mac_addr = MacAddress::new(&self.address).unwrap_or_default();
        let cb = BindCb { min_pdu_size: 14, max_pdu_size: MAX_FRAME, rx_hw_threshold: CREDITS as u32, mac_addr, ..cb };
        reply.nsr_bind_ack(cb, self.join(cx, tx, rx).map_or(Status::CANNOT_BIND, |()| Status::OK));
    }

    fn nd_unbind_req(&mut self, _: &mut Context<Self, NdCtrl>, cb: NicCb, reply: NdUnbindReply) {
        self.binding = None;
        reply.nsr_unbind_ack(cb, Status::OK);
    }

    fn nd_enable_req(&mut self, cx: &mut Context<Self, NdCtrl>, cb: NicCb, reply: NdEnableReply) {
        (self.info.interface_is_active, self.info.link_is_active) = (true, true);
        reply.nsr_enable_ack(cb, Status::OK);
        let _ = cx.sender().nsr_status_ind(StatusCb { event: LinkEvent::Up }).post();
    }

    fn nd_disable_req(&mut self, _: &mut Context<Self, NdCtrl>, _: NicCb) {
        (self.info.interface_is_active, self.info.link_is_active) = (false, false);
    }

    fn nd_info_req(&mut self, _: &mut Context<Self, NdCtrl>, _: InfoCb, reset: bool, reply: NdInfoReply) {
        reply.nsr_info_ack(self.info);
        if reset {
            (self.info.rx_packets, self.info.tx_packets, self.info.tx_errors) = (0, 0, 0);
        }
    }
}

impl NdTxHandler for Tap {
    /// A TAP interface takes a frame at once or drops it, so the credits go straight back.
    fn nd_tx_req(&mut self, cx: &mut Context<Self, NdTx>, mut chain: Chain<TxCb>) {
        for packet in chain.iter_mut().filter_map(|cb| cb.tx_buf.take()) {
            let is_sent = self.file.as_deref().is_some_and(|mut file| file.write(&packet).is_ok());
            let count = if is_sent { &mut self.info.tx_packets } else { &mut self.info.tx_errors };
            *count = count.wrapping_add(1);
        }
        cx.sender().nsr_tx_rdy(chain).post().unwrap_or_else(|_| cx.channel().close());
    }

    fn nd_exp_tx_req(&mut self, cx: &mut Context<Self, NdTx>, chain: Chain<TxCb>) {
        self.nd_tx_req(cx, chain);
    }
}

impl NdRxHandler for Tap {
    fn nd_rx_rdy(&mut self, _: &mut Context<Self, NdRx>, chain: Chain<RxCb>) {
        if let Some(binding) = &self.binding {
            chain.into_iter().for_each(|cb| drop(binding.buffers.unbounded_send(cb)));
        }
    }
}
