//! A filter driver: a GIO client of its parent, and a GIO provider to its child.
//!
//! It refuses transfers beyond the device's end and passes the rest on, buffers by handle. If its
//! parent dies, it keeps the transfers that come back and issues them again once it is rebound.
//!
//! One of those may be what killed the parent. So they go one at a time, with nothing beside them,
//! and one that is alone with the parent at several deaths fails. New transfers then get a turn.

use std::collections::VecDeque;
use std::mem::take;

use udi_channels::{CallError, Context, Event, Local, LooseEnd, Sender, Status};
use udi_metalangs::agent::{Child, Driver, Failure};
use udi_metalangs::gio::{self, BindCb, BindReply, UnbindReply, XferAck, XferCb, XferNak, XferReply};

use crate::block::{Extent, FLUSH};

/// A transfer fails when it has seen this many parents die. It was alone with all but the first.
const MOST_DEATHS: u32 = 5;

struct Transfer {
    cb: XferCb,
    debt: Debt,
}

/// What stays here while a transfer is with the parent.
struct Debt {
    reply: XferReply,
    deaths: u32,
}

/// The filter's state.
#[derive(Default)]
pub struct Filter {
    parent: Option<Sender<gio::Client>>,
    /// What the parent said when it was last bound.
    device: (BindCb, u64),
    /// Transfers to pass on. If there are any, a task is on its way or the parent is dead.
    queue: VecDeque<Transfer>,
    /// Transfers that a dead parent has left. They go before the queue.
    suspects: VecDeque<Transfer>,
    /// How many the latest round has left. They keep their order, ahead of older ones.
    returned: usize,
    /// Whether one of them is with the parent.
    is_trying_suspect: bool,
    /// Set when one has failed, so that a run of them does not starve the queue.
    is_queues_turn: bool,
    /// How many transfers are with the parent.
    in_flight: usize,
    /// Writes were lost then, which a parent that has been restarted no longer knows.
    flush_failure: Option<Status>,
}

/// Transfers that go to the parent together.
struct Round {
    parent: Sender<gio::Client>,
    transfers: VecDeque<Transfer>,
}

impl Filter {
    fn next_round(&mut self) -> Option<Round> {
        let Some(parent) = &self.parent else {
            for Transfer { cb, debt } in self.suspects.drain(..).chain(self.queue.drain(..)) {
                debt.reply.xfer_nak(cb, Status::PARENT_DRV_ERROR);
            }
            return None;
        };
        if self.is_trying_suspect || parent.as_ref().is_closed() {
            return None;
        }
        let transfers = if self.suspects.is_empty() || take(&mut self.is_queues_turn) && !self.queue.is_empty() {
            take(&mut self.queue)
        } else if self.in_flight == 0 {
            self.is_trying_suspect = true;
            self.suspects.drain(..1).collect()
        } else {
            return None;
        };
        self.in_flight += transfers.len();
        self.returned = 0;
        (!transfers.is_empty()).then(|| Round { parent: parent.clone(), transfers })
    }

    /// Answers a transfer, or keeps it for the parent's next life.
    fn settle(&mut self, debt: Debt, answer: Result<XferAck, CallError<XferNak>>) {
        let Debt { reply, deaths } = debt;
        self.in_flight -= 1;
        self.is_trying_suspect = false;
        match answer {
            Ok(XferAck { cb, .. }) => match self.flush_failure.filter(|_| cb.op == FLUSH) {
                Some(status) => reply.xfer_nak(cb, status),
                None => reply.xfer_ack(cb),
            },
            Err(CallError::Exception(XferNak { cb, status, .. })) if status == Status::TERMINATED => {
                let deaths = deaths + 1;
                if deaths == MOST_DEATHS {
                    self.is_queues_turn = true;
                    return reply.xfer_nak(cb, Status::PARENT_DRV_ERROR);
                }
                self.suspects
                    .insert(self.returned.min(self.suspects.len()), Transfer { cb, debt: Debt { reply, deaths } });
                self.returned += 1;
            }
            Err(CallError::Exception(XferNak { cb, status, .. })) => {
                if cb.op == FLUSH {
                    self.flush_failure.get_or_insert(status);
                }
                reply.xfer_nak(cb, status);
            }
            Err(CallError::Channel(_)) => reply.xfer_nak(XferCb::default(), Status::PARENT_DRV_ERROR),
        }
    }
}

/// Passes on all that waits. The transfers of a round share one task, and wake the parent once.
async fn forward(this: Local<Filter>) {
    while let Some(Round { parent, transfers }) = this.with(Filter::next_round) {
        let issue = |Transfer { cb, debt }| (parent.xfer_req(cb), debt);
        let calls: Vec<_> = parent.as_ref().batch(|| transfers.into_iter().map(issue).collect());
        for (call, debt) in calls {
            let answer = call.await;
            this.with(|filter| filter.settle(debt, answer));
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
        self.queue.push_back(Transfer { cb, debt: Debt { reply, deaths: 0 } });
        if self.queue.len() == 1 {
            cx.spawn(forward(cx.local().clone()));
        }
    }

    /// A transfer that nobody wants is not worth another death.
    fn channel_event(&mut self, _: &mut Context<Self, gio::Provider>, event: Event) {
        let Event::Aborted(request) = event else { return };
        for waiting in [&mut self.suspects, &mut self.queue] {
            let place = waiting.iter().position(|transfer| transfer.debt.reply.id() == request);
            if let Some(Transfer { cb, debt }) = place.and_then(|place| waiting.remove(place)) {
                debt.reply.xfer_nak(cb, Status::ABORTED);
            }
        }
    }
}
