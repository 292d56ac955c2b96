//! A requester binds to a loopback adapter, and sends ten packets through it on four credits.

use std::collections::VecDeque;

use udi_channels::{Buf, Chain, Context, Error, Pool, Region, Sender, Status, channel};
use udi_metalangs::nic::{
    BindCb, InfoCb, LinkEvent, MacAddress, NdBindReply, NdCtrl, NdCtrlHandler, NdEnableReply, NdInfoReply, NdRx,
    NdRxHandler, NdTx, NdTxHandler, NdUnbindReply, NicCb, NsrCtrl, NsrCtrlCall, NsrRx, NsrRxCall, NsrTx, NsrTxCall,
    RxCb, StatusCb, TxCb,
};

const CREDITS: usize = 4;

#[derive(Default)]
struct Loopback {
    ends: Option<(Sender<NdTx>, Sender<NdRx>)>,
    /// Packets that wait for a buffer, and buffers that wait for a packet.
    packets: VecDeque<Buf>,
    buffers: VecDeque<RxCb>,
    info: InfoCb,
}

impl Loopback {
    fn bind(&mut self, cx: &mut Context<Self, NdCtrl>, tx: u8, rx: u8) -> Result<(), Error> {
        let (tx, rx) = (cx.channel().join::<NdTx>(tx)?, cx.channel().join::<NdRx>(rx)?);
        tx.nsr_tx_rdy(Chain::from_iter(vec![TxCb::default(); CREDITS])).post()?;
        self.ends = Some((tx.sender(), rx.sender()));
        cx.serve(tx);
        cx.serve(rx);
        Ok(())
    }

    /// Moves packets into buffers, and gives a credit back for each.
    fn deliver(&mut self) -> Result<(), Error> {
        let (Some((tx, rx)), count @ 1..) = (&self.ends, self.packets.len().min(self.buffers.len())) else {
            return Ok(());
        };
        let fill = |(mut cb, packet): (RxCb, Buf)| {
            cb.rx_buf.truncate(0);
            cb.rx_buf.extend_from_slice(&packet);
            cb
        };
        self.info.rx_packets += count as u32;
        rx.nsr_rx_ind(Chain::from_iter(self.buffers.drain(..count).zip(self.packets.drain(..count)).map(fill)))
            .post()?;
        tx.nsr_tx_rdy(Chain::from_iter(vec![TxCb::default(); count])).post()
    }
}

impl NdCtrlHandler for Loopback {
    fn nd_bind_req(&mut self, cx: &mut Context<Self, NdCtrl>, cb: BindCb, tx: u8, rx: u8, reply: NdBindReply) {
        let mac_addr = MacAddress::new(&[2, 0, 0, 0, 0, 1]).unwrap_or_default();
        reply.nsr_bind_ack(
            BindCb { max_pdu_size: 1514, mac_addr, ..cb },
            self.bind(cx, tx, rx).map_or(Status::CANNOT_BIND, |()| Status::OK),
        );
    }

    fn nd_enable_req(&mut self, cx: &mut Context<Self, NdCtrl>, cb: NicCb, reply: NdEnableReply) {
        self.info.interface_is_active = true;
        reply.nsr_enable_ack(cb, Status::OK);
        let _ = cx.sender().nsr_status_ind(StatusCb { event: LinkEvent::Up }).post();
    }

    fn nd_disable_req(&mut self, _: &mut Context<Self, NdCtrl>, _: NicCb) {
        self.info.interface_is_active = false;
    }

    fn nd_info_req(&mut self, _: &mut Context<Self, NdCtrl>, _: InfoCb, _reset: bool, reply: NdInfoReply) {
        reply.nsr_info_ack(self.info);
    }

    fn nd_unbind_req(&mut self, _: &mut Context<Self, NdCtrl>, cb: NicCb, reply: NdUnbindReply) {
        if let Some((tx, rx)) = std::mem::take(self).ends {
            tx.as_ref().close();
            rx.as_ref().close();
        }
        reply.nsr_unbind_ack(cb, Status::OK);
    }
}

impl NdTxHandler for Loopback {
    fn nd_tx_req(&mut self, cx: &mut Context<Self, NdTx>, chain: Chain<TxCb>) {
        self.packets.extend(chain.into_iter().filter_map(|cb| cb.tx_buf));
        self.deliver().unwrap_or_else(|_| cx.channel().close());
    }
}

impl NdRxHandler for Loopback {
    fn nd_rx_rdy(&mut self, cx: &mut Context<Self, NdRx>, chain: Chain<RxCb>) {
        self.buffers.extend(chain);
        self.deliver().unwrap_or_else(|_| cx.channel().close());
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (mut control, end) = channel::<NsrCtrl>();
    Region::new(Loopback::default()).serve(end).spawn();
    let (mut tx, mut rx) = (control.channel().spawn::<NsrTx>(1)?, control.channel().spawn::<NsrRx>(2)?);
    let bound = control.nd_bind_req(BindCb::default(), 1, 2).wait()?;
    bound.status.into_result()?;
    control.nd_enable_req(NicCb).wait()?.status.into_result()?;
    assert_eq!(control.recv(|NsrCtrlCall::NsrStatusInd { cb }| cb.event).wait()?, LinkEvent::Up);

    let pool = Pool::new(2 * CREDITS, bound.cb.max_pdu_size as usize)?;
    let (mut unsent, mut received) = (0..10u8, Vec::new());
    while received.len() < 10 {
        let credits = tx.recv(|NsrTxCall::NsrTxRdy { cb }| cb).wait()?;
        let (mut packets, mut buffers) = (Chain::new(), Chain::new());
        for (credit, byte) in credits.into_iter().zip(&mut unsent) {
            let mut packet = pool.take(60).wait()?;
            packet.fill(byte);
            packets.push(TxCb { tx_buf: Some(packet), ..credit });
            buffers.push(RxCb { rx_buf: pool.take(pool.buffer_size()).wait()?, ..RxCb::default() });
        }
        rx.nd_rx_rdy(buffers).wait()?;
        tx.nd_tx_req(packets).wait()?;
        rx.recv(|(NsrRxCall::NsrRxInd { cb } | NsrRxCall::NsrExpRxInd { cb })| {
            received.extend(cb.iter().map(|cb| cb.rx_buf[59]))
        })
        .wait()?;
    }
    assert_eq!(received, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);

    control.nd_disable_req(NicCb).wait()?;
    let info = control.nd_info_req(InfoCb::default(), false).wait()?.cb;
    assert_eq!((info.rx_packets, info.interface_is_active), (10, false));
    control.nd_unbind_req(NicCb).wait()?.status.into_result()?;
    assert_eq!(pool.available(), pool.count());
    println!("ten packets came back to {:02x?}", bound.cb.mac_addr.as_bytes());
    Ok(())
}
