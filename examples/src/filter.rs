//! A filter driver: a GIO client of its parent, and a GIO provider to its child.
//!
//! It refuses transfers beyond the device's end and passes the rest on, buffers by handle. If its
//! parent dies, it keeps the transfers that come back and issues them again once it is rebound.

use std::mem::take;

use udi_channels::{CallError, Context, Local, LooseEnd, Sender, Status};
use udi_metalangs::agent::{Child, Driver, Failure};
use udi_metalangs::gio::{self, BindCb, BindReply, UnbindReply, XferCb, XferReply};

use crate::block::Extent;

type Transfer = (XferCb, XferReply);

/// The filter's state.
#[derive(Default)]
pub struct Filter {
    parent: Option<Sender<gio::Client>>,
    /// What the parent said when it was last bound.
    device: (BindCb, u64),
    /// Transfers to pass on. If there are any, a task is on its way or the parent is dead.
    queue: Vec<Transfer>,
}

impl Filter {
    fn submit(&mut self, this: &Local<Self>, transfer: Transfer) {
        self.queue.push(transfer);
        if self.queue.len() == 1 {
            this.spawn(forward(this.clone()));
        }
    }
}

/// Passes on all that is queued. The transfers share one task, and wake the parent once.
async fn forward(this: Local<Filter>) {
    let parent = this.with(|filter| filter.parent.clone());
    if parent.as_ref().is_some_and(|parent| parent.as_ref().is_closed()) {
        return;
    }
    let transfers = this.with(|filter| take(&mut filter.queue)).into_iter();
    let Some(parent) = parent else {
        return transfers.for_each(|(cb, reply)| reply.xfer_nak(cb, Status::PARENT_DRV_ERROR));
    };
    let calls: Vec<_> = parent.as_ref().batch(|| transfers.map(|(cb, reply)| (parent.xfer_req(cb), reply)).collect());
    for (call, reply) in calls {
        match call.await {
            Ok(ack) => reply.xfer_ack(ack.cb),
            Err(CallError::Exception(nak)) if nak.status == Status::TERMINATED && parent.as_ref().is_closed() => {
                this.with(|filter| filter.submit(&this, (nak.cb, reply)));
            }
            Err(CallError::Exception(nak)) => reply.xfer_nak(nak.cb, nak.status),
            Err(CallError::Channel(_)) => reply.xfer_nak(XferCb::default(), Status::PARENT_DRV_ERROR),
        }
    }
}

impl Driver for Filter {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let end = parent.typed::<gio::Client>()?;
        let parent = end.sender();
        this.serve(end);
        let ack = parent.bind_req(BindCb::default()).await?;
        ack.status.into_result()?;
        this.with(|filter| (filter.parent, filter.device) = (Some(parent), (ack.cb, ack.device_size)));
        this.spawn(forward(this.clone()));
        Ok(())
    }

    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(|| Child::new(0).with("class", "volume"))
    }

    fn attach(&mut self, this: &Local<Self>, _child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        this.serve(child.typed::<gio::Provider>()?);
        Ok(())
    }

    async fn unbind(this: Local<Self>) {
        if let Some(parent) = this.with(|filter| filter.parent.take()) {
            forward(this).await;
            // A parent that has died has nothing left to unbind.
            let _ = parent.unbind_req(BindCb::default()).await;
        }
    }
}

/// The parent sends no events.
impl gio::ClientHandler for Filter {}

impl gio::ProviderHandler for Filter {
    fn bind_req(&mut self, _: &mut Context<Self, gio::Provider>, _cb: BindCb, reply: BindReply) {
        reply.bind_ack(self.device.0, self.device.1, Status::OK);
    }

    fn unbind_req(&mut self, _: &mut Context<Self, gio::Provider>, cb: BindCb, reply: UnbindReply) {
        reply.unbind_ack(cb);
    }

    fn xfer_req(&mut self, cx: &mut Context<Self, gio::Provider>, cb: XferCb, reply: XferReply) {
        if Extent::of(&cb).is_some_and(|extent| !extent.fits(self.device.1)) {
            return reply.xfer_nak(cb, Status::MISTAKEN_IDENTITY);
        }
        self.submit(cx.local(), (cb, reply));
    }
}
