//! A device binds to a bridge, attaches an interrupt, handles three with two control blocks, and detaches.

use std::sync::mpsc;

use udi_channels::{Buf, Context, Error, Region, Sender, Status, channel};
use udi_metalangs::bridge::{
    Bridge, BridgeHandler, BusBindCb, BusBindReply, BusUnbindReply, Device, Dispatcher, DispatcherHandler, Endianness,
    Interrupt, InterruptHandler, IntrAttachCb, IntrAttachReply, IntrDetachCb, IntrDetachReply, IntrEventCb, IntrFlags,
};

#[derive(Default)]
struct Bus {
    handler: Option<Sender<Dispatcher>>,
    /// The control blocks on hand, and the interrupts that wait for one.
    ready: Vec<IntrEventCb>,
    pending: Vec<u8>,
}

impl Bus {
    fn dispatch(&mut self) -> Result<(), Error> {
        let Some(handler) = &self.handler else { return Ok(()) };
        let count = self.ready.len().min(self.pending.len());
        self.ready.drain(..count).zip(self.pending.drain(..count)).try_for_each(|(mut cb, cause)| {
            cb.event_buf.fill(cause);
            handler.intr_event_ind(cb, IntrFlags::PREPROCESSED).post()
        })
    }
}

impl BridgeHandler for Bus {
    fn bus_bind_req(&mut self, _: &mut Context<Self, Bridge>, cb: BusBindCb, reply: BusBindReply) {
        reply.bus_bind_ack(cb, 0, Endianness::LITTLE, Status::OK);
    }

    fn intr_attach_req(&mut self, cx: &mut Context<Self, Bridge>, cb: IntrAttachCb, reply: IntrAttachReply) {
        let Ok(end) = cx.channel().join::<Dispatcher>(cb.interrupt_idx) else {
            return reply.intr_attach_ack(cb, Status::INVALID_STATE);
        };
        self.handler = Some(end.sender());
        cx.serve(end);
        reply.intr_attach_ack(cb, Status::OK);
    }

    fn intr_detach_req(&mut self, _: &mut Context<Self, Bridge>, cb: IntrDetachCb, reply: IntrDetachReply) {
        std::mem::take(self).handler.inspect(|handler| handler.as_ref().close());
        reply.intr_detach_ack(cb);
    }

    fn bus_unbind_req(&mut self, _: &mut Context<Self, Bridge>, cb: BusBindCb, reply: BusUnbindReply) {
        reply.bus_unbind_ack(cb);
    }
}

impl DispatcherHandler for Bus {
    fn intr_event_rdy(&mut self, cx: &mut Context<Self, Dispatcher>, cb: IntrEventCb) {
        self.ready.push(cb);
        self.dispatch().unwrap_or_else(|_| cx.channel().close());
    }
}

struct Card(mpsc::Sender<u8>);

impl InterruptHandler for Card {
    fn intr_event_ind(&mut self, cx: &mut Context<Self, Interrupt>, cb: IntrEventCb, _: IntrFlags) {
        let _ = self.0.send(cb.event_buf[0]);
        // This fails only once the interrupt has been detached.
        let _ = cx.sender().intr_event_rdy(cb).post();
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let ((bridge, end), (cause, causes)) = (channel::<Device>(), mpsc::channel());
    let bus = Region::new(Bus::default()).serve(end).spawn();
    assert_eq!(bridge.bus_bind_req(BusBindCb).wait()?.preferred_endianness, Endianness::LITTLE);

    let interrupt = bridge.channel().spawn::<Interrupt>(3)?;
    bridge
        .intr_attach_req(IntrAttachCb { interrupt_idx: 3, min_event_pend: 2, preprocessing_handle: 0 })
        .wait()?
        .status
        .into_result()?;
    for _ in 0..2 {
        interrupt.intr_event_rdy(IntrEventCb { event_buf: Buf::zeroed(1), ..IntrEventCb::default() }).wait()?;
    }
    let card = Region::new(Card(cause)).serve(interrupt).spawn();

    // The hardware's part.
    bus.local().with(|bus| {
        bus.pending.extend([10, 20, 30]);
        bus.dispatch()
    })?;
    assert_eq!(causes.iter().take(3).collect::<Vec<_>>(), [10, 20, 30]);

    bridge.intr_detach_req(IntrDetachCb { interrupt_idx: 3 }).wait()?;
    card.wait()?;
    bridge.bus_unbind_req(BusBindCb).wait()?;
    println!("three interrupts handled");
    Ok(())
}
