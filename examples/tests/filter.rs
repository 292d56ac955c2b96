//! The filter, between a disk that misbehaves and a client.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use futures::executor::block_on;
use futures::future::select_all;
use udi_channels::{CallError, Context, Local, LooseEnd, Sender, Status};
use udi_examples::block::FLUSH;
use udi_examples::filter::Filter;
use udi_metalangs::agent::{Agent, Child, Driver, Failure, Registration, Tree};
use udi_metalangs::gio::{self, BindCb, BindReply, Op, UnbindReply, XferCb, XferReply};

const PATIENCE: std::time::Duration = std::time::Duration::from_secs(30);
const POISON: Op = Op(Op::CUSTOM + 8);
const HARMLESS: Op = Op(Op::CUSTOM + 9);

/// Its first flush fails, over all its lives.
struct Disk(Arc<AtomicU32>);

impl Driver for Disk {
    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(|| Child::new(0).with("class", "disk"))
    }

    fn attach(&mut self, this: &Local<Self>, _: u32, child: LooseEnd) -> Result<(), Failure> {
        this.serve(child.typed::<gio::Provider>()?);
        Ok(())
    }
}

impl gio::ProviderHandler for Disk {
    fn bind_req(&mut self, _: &mut Context<Self, gio::Provider>, cb: BindCb, reply: BindReply) {
        reply.bind_ack(cb, 1 << 20, Status::OK);
    }

    fn unbind_req(&mut self, _: &mut Context<Self, gio::Provider>, cb: BindCb, reply: UnbindReply) {
        reply.unbind_ack(cb);
    }

    fn xfer_req(&mut self, _: &mut Context<Self, gio::Provider>, cb: XferCb, reply: XferReply) {
        match cb.op {
            POISON => panic!("it was poisoned"),
            FLUSH if self.0.fetch_add(1, Relaxed) == 0 => reply.xfer_nak(cb, Status::HW_PROBLEM),
            _ => reply.xfer_ack(cb),
        }
    }
}

struct Client(mpsc::Sender<Sender<gio::Client>>);

impl Driver for Client {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let sender = parent.typed::<gio::Client>()?.sender();
        Ok(this.with(|client| client.0.send(sender))?)
    }
}

fn stack() -> (Tree, Sender<gio::Client>) {
    let flushes = Arc::<AtomicU32>::default();
    let (bound, senders) = mpsc::channel();
    let agent = Agent::new()
        .register(Registration::new("disk", move |_| Ok(Disk(flushes.clone()))).restarts(100))
        .register(Registration::new("filter", |_| Ok(Filter::default())).matches("class", "disk"))
        .register(Registration::new("client", move |_| Ok(Client(bound.clone()))).matches("class", "volume"));
    (agent.start("disk").unwrap(), senders.recv().unwrap())
}

/// Sends the transfers together.
fn outcomes<const N: usize>(filter: &Sender<gio::Client>, ops: [Op; N]) -> [Status; N] {
    let calls = ops.map(|op| filter.xfer_req(XferCb { op, ..XferCb::default() }));
    calls.map(|mut call| match call.wait_timeout(PATIENCE) {
        Ok(_) => Status::OK,
        Err(CallError::Exception(nak)) => nak.status,
        Err(error) => panic!("{error}"),
    })
}

#[test]
fn only_the_transfer_that_kills_the_disk_fails() {
    let (tree, filter) = stack();
    assert_eq!(outcomes(&filter, [HARMLESS, POISON, HARMLESS]), [Status::OK, Status::PARENT_DRV_ERROR, Status::OK]);
    assert_eq!(outcomes(&filter, [HARMLESS]), [Status::OK]);
    assert!((2..=5).contains(&tree.snapshot().restarts));
}

#[test]
fn others_are_served_between_two_that_kill_the_disk_and_those_can_be_aborted() {
    let (tree, filter) = stack();
    let transfer = |op| filter.xfer_req(XferCb { op, ..XferCb::default() });
    let mut calls = Vec::from([POISON; 30].map(transfer));
    // Which two fail first depends on how many the filter had when it began. By then all have seen a death.
    for _ in 0..2 {
        let (outcome, _, others) = block_on(select_all(calls));
        assert!(matches!(outcome, Err(CallError::Exception(_))));
        calls = others;
    }
    assert_eq!(outcomes(&filter, [HARMLESS]), [Status::OK]);
    calls.iter_mut().for_each(|call| call.abort());
    assert!(calls.iter_mut().all(|call| matches!(call.wait_timeout(PATIENCE), Err(CallError::Exception(_)))));
    assert!(tree.snapshot().restarts < 40, "{tree}");
}

#[test]
fn a_flush_that_has_failed_keeps_failing_after_a_restart() {
    let (_tree, filter) = stack();
    assert_eq!(outcomes(&filter, [FLUSH, FLUSH, HARMLESS]), [Status::HW_PROBLEM, Status::HW_PROBLEM, Status::OK]);
    outcomes(&filter, [POISON]);
    assert_eq!(outcomes(&filter, [FLUSH]), [Status::HW_PROBLEM]);
}
