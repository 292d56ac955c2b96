//! A peripheral driver binds, gets data, gets sense data with a nak, resets the target and unbinds.

use udi_channels::{Buf, CallError, Context, Region, Status, channel};
use udi_metalangs::scsi::{
    Adapter, AdapterHandler, BindCb, BindFlags, BindReply, CtlCb, CtlFunction, CtlReply, EventCb, EventKind, Events,
    IoCb, IoFlags, IoReply, Peripheral, PeripheralCall, UnbindReply, status,
};

const INQUIRY: u8 = 0x12;
const CHECK_CONDITION: u8 = 2;
const ILLEGAL_REQUEST: u8 = 5;

struct Host;

impl AdapterHandler for Host {
    fn bind_req(
        &mut self,
        _: &mut Context<Self, Adapter>,
        cb: BindCb,
        _: BindFlags,
        _: u16,
        _: u16,
        _: u16,
        reply: BindReply,
    ) {
        reply.bind_ack(BindCb { events: cb.events & Events::TGT_RESET }, 0, Status::OK);
    }

    fn io_req(&mut self, _: &mut Context<Self, Adapter>, mut cb: IoCb<'_>, reply: IoReply) {
        if cb.cdb.first() == Some(&INQUIRY) {
            cb.data_buf.fill(b' ');
            return reply.io_ack(cb);
        }
        let sense = Buf::from(&[0x70, 0, ILLEGAL_REQUEST][..]);
        reply.io_nak(cb, status::NONZERO_STATUS_BYTE, CHECK_CONDITION, 0, sense);
    }

    fn ctl_req(&mut self, cx: &mut Context<Self, Adapter>, cb: CtlCb, reply: CtlReply) {
        let peripheral = cx.sender().clone();
        cx.spawn(async move {
            let seen = peripheral.event_ind(EventCb { event: EventKind::TgtReset, aen_data_buf: Buf::new() }).await;
            reply.ctl_ack(cb, if seen.is_ok() { Status::OK } else { status::CTL_FAILED });
        });
    }

    fn unbind_req(&mut self, _: &mut Context<Self, Adapter>, cb: BindCb, reply: UnbindReply) {
        reply.unbind_ack(cb);
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (mut end, adapter) = channel::<Peripheral>();
    let host = end.sender();
    Region::new(Host).serve(adapter).spawn();
    let bound = host.bind_req(BindCb { events: Events::all() }, BindFlags::EXCLUSIVE, 32, 18, 0).wait()?;
    assert_eq!(bound.cb.events, Events::TGT_RESET);

    let inquiry =
        IoCb { data_buf: Buf::zeroed(36), flags: IoFlags::DATA_IN, cdb: &[INQUIRY, 0, 0, 0, 36, 0], ..IoCb::default() };
    assert_eq!(host.io_req(inquiry).wait()?.cb.data_buf[..], [b' '; 36]);
    let Err(CallError::Exception(nak)) = host.io_req(IoCb { cdb: &[0xff; 6], ..IoCb::default() }).wait() else {
        panic!("expected a nak")
    };
    assert_eq!(
        (nak.req_status, nak.scsi_status, nak.sense_buf[2]),
        (status::NONZERO_STATUS_BYTE, CHECK_CONDITION, ILLEGAL_REQUEST)
    );

    let mut reset = host.ctl_req(CtlCb { ctrl_func: CtlFunction::TgtReset, queue_depth: 0 });
    end.recv(|PeripheralCall::EventInd { cb, reply }| reply.event_res(cb)).wait()?;
    reset.wait()?.status.into_result()?;
    host.unbind_req(BindCb::default()).wait()?;
    println!("sense data: {:02x?}", &nak.sense_buf[..]);
    Ok(())
}
