//! Events, aborts, recovery and closing. `transports` runs the rest on every transport.

use std::sync::mpsc;

use udi_channels::{
    AsyncContext, Buf, CallError, Config, Context, Error, Event, LooseEnd, Pool, Region, Status, async_trait, channel,
};

use crate::store::{Store, StoreServer};
use crate::work::{
    AsyncWorkerHandler, Boss, BossHandler, HOLD, JobCb, JobReply, PANIC, PlainCb, READ, Shop, WRITE, Worker, job,
};
use crate::{LONG, eventually};

#[test]
fn events_come_in_order() {
    let (client, server) = channel::<Boss>();
    drop(client.job_req(job(HOLD, Buf::new())));
    drop(client);
    assert_eq!(
        Region::new(Shop::default()).serve(server).spawn().wait().unwrap().events,
        ["Bound", "Aborted", "Closed(Closed)"]
    );
}

#[test]
fn an_end_that_closes_first_hears_nothing() {
    let (client, server) = channel::<Boss>();
    let end = server.channel().clone();
    let region = Region::new(Shop::default()).serve(server).spawn();
    client.job_req(job(0, Buf::new())).wait().unwrap();
    end.close();
    assert_eq!(region.wait().unwrap().events, ["Bound"]);
}

struct Patient(mpsc::Sender<()>);

#[async_trait]
impl AsyncWorkerHandler for Patient {
    async fn job_req(cx: AsyncContext<Self, Worker>, cb: JobCb, reply: JobReply) {
        let _kept = (cb, reply);
        cx.with(|this| this.0.send(())).unwrap();
        std::future::pending().await
    }
}

#[test]
fn an_abort_drops_an_async_handler() {
    let ((client, server), (started, has_started), pool) =
        (channel::<Boss>(), mpsc::channel(), Pool::new(1, 1).unwrap());
    Region::new(Patient(started)).serve(server).spawn();
    let mut call = client.job_req(job(0, pool.try_take(1).unwrap()));
    has_started.recv().unwrap();
    call.abort();
    assert!(matches!(call.wait_timeout(LONG), Err(CallError::Channel(Error::Aborted))));
    eventually(|| pool.available() == 1);
}

#[derive(Default)]
struct Witness(Vec<String>);

impl BossHandler for Witness {
    fn channel_event(&mut self, cx: &mut Context<Self, Boss>, event: Event) {
        let Event::Bound = event else { return self.0.push("closed".into()) };
        for how in [HOLD | WRITE, HOLD | READ, PANIC | WRITE, WRITE] {
            let (this, worker) = (cx.local().clone(), cx.sender().clone());
            cx.spawn(async move {
                let Err(CallError::Exception(nak)) = worker.job_req(job(how, &[1, 2][..])).await else {
                    panic!("no nak")
                };
                this.with(|this| this.0.push(format!("{} {:?}", nak.status, &nak.cb.data[..])));
            });
        }
    }
}

#[test]
fn requests_of_a_dead_region_come_back_before_the_closed_event() {
    for _ in 0..100 {
        let (client, server) = channel::<Boss>();
        let boss = Region::new(Witness::default()).serve(client).spawn();
        Region::new(Shop::default()).serve(server).spawn();
        let mut seen = boss.wait().unwrap().0;
        assert_eq!(seen.pop().unwrap(), "closed");
        seen.sort();
        // Write data is intact, though one handler wrote over it. The read gets room of its length.
        assert_eq!(seen, ["TERMINATED [0, 0]", "TERMINATED [1, 2]", "TERMINATED [1, 2]", "TERMINATED [1, 2]"]);
    }
}

#[test]
fn a_request_is_not_recovered_after_its_own_end_closes() {
    let (client, _server) = channel::<Boss>();
    let mut call = client.job_req(job(WRITE, Buf::zeroed(1)));
    client.channel().close();
    assert!(matches!(call.wait(), Err(CallError::Channel(Error::Closed))));
}

#[test]
fn handles_in_undelivered_calls_are_freed() {
    let ((client, server), (store, served), pool) = (channel::<Boss>(), channel::<Store>(), Pool::new(1, 1).unwrap());
    client.packets_ind(job(0, pool.try_take(1).unwrap()), 0).wait().unwrap();
    let _open = client.open_req(PlainCb, Some(served), None);
    drop(server);
    assert!(pool.available() == 1 && matches!(store.len().wait(), Err(Error::Closed)));
}

#[test]
fn calls_to_an_end_that_was_dropped_are_refused() {
    let (client, server) = channel::<Boss>();
    let _sender = server.sender();
    drop(server);
    assert!(matches!(client.unhandled_req(PlainCb).wait(), Err(Error::NotSupported)));
}

#[test]
fn loose_ends_check_their_types() {
    let (end, _) = channel::<Store>();
    assert!(LooseEnd::from(end).typed::<StoreServer>().unwrap_err().to_string().contains("should hold"));
    let (first, second) = LooseEnd::pair(Config::new()).unwrap();
    let (store, _worker) = (first.typed::<Store>().unwrap(), second.typed::<Worker>());
    assert!(store.len().wait().unwrap_err().to_string().contains("metalanguage"));
    assert!(matches!(channel::<Store>().0.channel().join::<Store>(1), Err(Error::Invalid(_))));
}

#[test]
fn a_status_prints_its_name() {
    assert_eq!(
        [Status::TERMINATED.with_correlation(3), Status::specific(2)].map(|status| status.to_string()),
        ["TERMINATED (log entry 3)", "status 0x8002"]
    );
}
