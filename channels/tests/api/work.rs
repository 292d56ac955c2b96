//! A long-form metalanguage that many tests share.

use udi_channels::{Buf, Chain, Context, End, Event, Status, Wire, metalanguage};

pub use self::ops::*;
use crate::store::{Memory, Store, StoreServer};

pub const WRITE: u8 = 1;
pub const READ: u8 = 2;
pub const HOLD: u8 = 4;
pub const PANIC: u8 = 8;

#[derive(Wire, Clone, Debug, Default)]
#[udi(control_block = 1)]
pub struct JobCb {
    pub how: u8,
    pub data: Buf,
}

#[derive(Wire, Clone, Debug, Default)]
#[udi(control_block = 2)]
pub struct PlainCb;

#[metalanguage(name = "work")]
mod ops {
    use super::*;

    #[ops(1, peer = Boss, external)]
    pub trait Worker {
        #[op(abortable, recoverable, completion = job_ack, exception = job_nak, preserve(how & 1 == 1))]
        fn job_req(cb: JobCb);
        fn packets_ind(cb: Chain<JobCb>, last: u8);
        #[op(completion = open_ack)]
        fn open_req(cb: PlainCb, serve: Option<End<StoreServer>>, spawned: Option<u8>);
        #[op(completion = unhandled_ack)]
        fn unhandled_req(cb: PlainCb);
    }

    #[ops(2, peer = Worker, initiator, external)]
    pub trait Boss {
        #[op(preserve(how & 2 == 2))]
        fn job_ack(cb: JobCb, sum: u64);
        fn job_nak(cb: JobCb, status: Status);
        fn open_ack(cb: PlainCb, store: End<Store>);
        fn unhandled_ack(cb: PlainCb);
        fn packets_rdy(cb: Chain<JobCb>, last: u8);
    }
}

pub fn job(how: u8, data: impl Into<Buf>) -> JobCb {
    JobCb { how, data: data.into() }
}

#[derive(Default)]
pub struct Shop {
    pub held: Vec<(JobCb, JobReply)>,
    pub events: Vec<String>,
}

impl WorkerHandler for Shop {
    fn job_req(&mut self, _: &mut Context<Self, Worker>, mut cb: JobCb, reply: JobReply) {
        let sum = cb.data.iter().map(|&byte| u64::from(byte)).sum();
        if cb.how & (READ | PANIC) != 0 {
            cb.data.fill(9);
        }
        assert!(cb.how & PANIC == 0, "the worker broke");
        if cb.how & HOLD != 0 { self.held.push((cb, reply)) } else { reply.job_ack(cb, sum) }
    }

    fn packets_ind(&mut self, cx: &mut Context<Self, Worker>, cb: Chain<JobCb>, last: u8) {
        cx.sender().packets_rdy(cb, last).post().unwrap();
    }

    fn open_req(
        &mut self,
        cx: &mut Context<Self, Worker>,
        cb: PlainCb,
        serve: Option<End<StoreServer>>,
        spawned: Option<u8>,
        reply: OpenReply,
    ) {
        let (store, server) = udi_channels::channel::<Store>();
        let region = udi_channels::Region::new(Memory::default()).serve(server);
        serve
            .into_iter()
            .chain(spawned.map(|index| cx.channel().join(index).unwrap()))
            .for_each(|end| region.local().serve(end));
        region.spawn();
        reply.open_ack(cb, store);
    }

    fn channel_event(&mut self, _: &mut Context<Self, Worker>, event: Event) {
        if let Event::Aborted(request) = event {
            self.held
                .extract_if(.., |(_, reply)| reply.id() == request)
                .for_each(|(cb, reply)| reply.job_nak(cb, Status::ABORTED));
        }
        self.events.push(if let Event::Aborted(_) = event { "Aborted".into() } else { format!("{event:?}") });
    }
}
