//! A client binds to a 16-byte device, writes, reads, gets a nak and an event, and unbinds.

use std::sync::mpsc;

use udi_channels::{Buf, CallError, Context, Region, Status, channel};
use udi_metalangs::gio::{
    BindCb, BindReply, Client, ClientHandler, EventCb, EventReply, Provider, ProviderHandler, UnbindReply, XferCb,
    XferReply,
};

const WRITTEN: u8 = 1;

struct Device([u8; 16]);

impl ProviderHandler for Device {
    fn bind_req(&mut self, _: &mut Context<Self, Provider>, cb: BindCb, reply: BindReply) {
        reply.bind_ack(cb, 16, Status::OK);
    }

    fn xfer_req(&mut self, cx: &mut Context<Self, Provider>, mut cb: XferCb, reply: XferReply) {
        let bytes = cb.offset().and_then(|offset| self.0.get_mut(offset as usize..)?.get_mut(..cb.data_buf.len()));
        match bytes {
            None => return reply.xfer_nak(cb, Status::MISTAKEN_IDENTITY),
            Some(bytes) if cb.op.reads() => cb.data_buf.copy_from_slice(bytes),
            Some(bytes) => {
                bytes.copy_from_slice(&cb.data_buf);
                let client = cx.sender().clone();
                cx.spawn(
                    async move { drop(client.event_ind(EventCb { event_code: WRITTEN, ..EventCb::default() }).await) },
                );
            }
        }
        reply.xfer_ack(cb);
    }

    fn unbind_req(&mut self, _: &mut Context<Self, Provider>, cb: BindCb, reply: UnbindReply) {
        reply.unbind_ack(cb);
    }
}

struct User(mpsc::Sender<u8>);

impl ClientHandler for User {
    fn event_ind(&mut self, _: &mut Context<Self, Client>, cb: EventCb, reply: EventReply) {
        let _ = self.0.send(cb.event_code);
        reply.event_res(cb);
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let ((client, provider), (event, events)) = (channel::<Client>(), mpsc::channel());
    let device = client.sender();
    Region::new(Device([0; 16])).serve(provider).spawn();
    Region::new(User(event)).serve(client).spawn();

    assert_eq!(device.bind_req(BindCb::default()).wait()?.device_size, 16);
    device.xfer_req(XferCb::write(4, Buf::from(&b"hello"[..]))).wait()?;
    assert_eq!(events.recv()?, WRITTEN);
    assert_eq!(&device.xfer_req(XferCb::read(5, Buf::zeroed(4))).wait()?.cb.data_buf[..], b"ello");
    let beyond = device.xfer_req(XferCb::read(15, Buf::zeroed(4))).wait();
    assert!(matches!(beyond, Err(CallError::Exception(nak)) if nak.status == Status::MISTAKEN_IDENTITY));
    device.unbind_req(BindCb::default()).wait()?;
    println!("{:?}", device.as_ref().stats());
    Ok(())
}
