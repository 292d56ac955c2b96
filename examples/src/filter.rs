//! A filter driver: a GIO client of its parent, and a GIO provider to its child.
//!
//! It refuses transfers beyond the device's end and passes the rest on, buffers by handle. If its
//! parent dies, it keeps the transfers that come back and issues them again once it is rebound.

use futures::channel::oneshot;
use udi_channels::{AsyncContext, CallError, Local, LooseEnd, Sender, Status, async_trait};
use udi_metalangs::agent::{Child, Driver, Failure};
use udi_metalangs::gio::{self, BindCb, BindReply, UnbindReply, XferCb, XferNak, XferReply};

use crate::block::Extent;

/// The filter's state.
#[derive(Default)]
pub struct Filter {
    parent: Option<Sender<gio::Client>>,
    /// What the parent said when it was last bound.
    device: (BindCb, u64),
    /// Transfers that wait for the parent's next life.
    waiting: Vec<oneshot::Sender<()>>,
}

impl Driver for Filter {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let end = parent.typed::<gio::Client>()?;
        let parent = end.sender();
        this.serve(end);
        let ack = parent.bind_req(BindCb::default()).await?;
        ack.status.into_result()?;
        this.with(|filter| {
            *filter = Self { parent: Some(parent), device: (ack.cb, ack.device_size), waiting: Vec::new() }
        });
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
        if let Some(parent) = this.with(std::mem::take).parent {
            // A parent that has died has nothing left to unbind.
            let _ = parent.unbind_req(BindCb::default()).await;
        }
    }
}

/// The parent sends no events.
impl gio::ClientHandler for Filter {}

type Cx = AsyncContext<Filter, gio::Provider>;

#[async_trait]
impl gio::AsyncProviderHandler for Filter {
    async fn bind_req(cx: Cx, _cb: BindCb, reply: BindReply) {
        let (cb, size) = cx.with(|filter| filter.device);
        reply.bind_ack(cb, size, Status::OK);
    }

    async fn unbind_req(_cx: Cx, cb: BindCb, reply: UnbindReply) {
        reply.unbind_ack(cb);
    }

    async fn xfer_req(cx: Cx, mut cb: XferCb, reply: XferReply) {
        let size = cx.with(|filter| filter.device.1);
        if Extent::of(&cb).is_some_and(|extent| !extent.fits(size)) {
            return reply.xfer_nak(cb, Status::MISTAKEN_IDENTITY);
        }
        while let Some(parent) = cx.with(|filter| filter.parent.clone()) {
            cb = match parent.xfer_req(cb).await {
                Ok(ack) => return reply.xfer_ack(ack.cb),
                Err(CallError::Exception(XferNak { cb, status })) if status == Status::TERMINATED => cb,
                Err(CallError::Exception(nak)) => return reply.xfer_nak(nak.cb, nak.status),
                Err(CallError::Channel(_)) => return reply.xfer_nak(XferCb::default(), Status::PARENT_DRV_ERROR),
            };
            // Binding and unbinding drop the waiters, which ends their waits.
            let (waiter, rebound) = oneshot::channel();
            cx.with(|filter| {
                if filter.parent.as_ref().is_some_and(|now| now.as_ref().id() == parent.as_ref().id()) {
                    filter.waiting.push(waiter);
                }
            });
            let _ = rebound.await;
        }
        reply.xfer_nak(cb, Status::PARENT_DRV_ERROR);
    }
}
