//! The spans in which handlers run. Their subscriber is the whole process's, so they are a program of their own.

#![cfg(udi_linux)]
#![allow(missing_docs)]

use std::os::unix::net::UnixStream;
use std::sync::{Mutex, Once, mpsc};
use std::time::Duration;

use futures::future::{Either, select, try_join};
use tracing::{Instrument, Span, info_span};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::{LookupSpan, Registry};
use udi_channels::runtime::{block_on, sleep};
use udi_channels::service::Reconnect;
use udi_channels::trace::{TraceParent, set_propagator};
use udi_channels::{End, Local, Region, Sender, async_trait, channel, metalanguage, network, process};

const EXPORTED: TraceParent = TraceParent { trace_id: 7 << 64 | 8, span_id: 9, is_sampled: false };

/// The handlers' spans that the propagator has been given, each with its caller.
static IMPORTED: Mutex<Vec<(u64, TraceParent)>> = Mutex::new(Vec::new());

fn subscribe() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        tracing::subscriber::set_global_default(Registry::default()).unwrap();
        let export = |span: &Span| (span.metadata().unwrap().name() == "exported").then_some(EXPORTED);
        set_propagator(export, |span, parent| IMPORTED.lock().unwrap().push((span.id().unwrap().into_u64(), parent)))
            .unwrap();
    });
}

/// The names of the current span and its parents.
fn scope() -> Vec<String> {
    let names = Span::current().with_subscriber(|(id, subscriber)| {
        let span = subscriber.downcast_ref::<Registry>().unwrap().span(id).unwrap();
        span.scope().map(|span| span.name().to_owned()).collect()
    });
    names.unwrap_or_default()
}

#[metalanguage]
pub trait Probe {
    fn scope() -> Vec<String>;
    /// The caller that the propagator was told of, and what this handler's calls would carry.
    fn parents() -> (String, String);
    fn bounce(left: u32);
}

#[derive(Default)]
struct Driver {
    next: Option<Sender<Probe>>,
    depths: Option<mpsc::Sender<usize>>,
}

#[async_trait]
impl AsyncProbeHandler for Driver {
    async fn scope(this: Local<Self>) -> Vec<String> {
        sleep(Duration::from_millis(1)).await;
        match this.with(|driver| driver.next.clone()) {
            Some(next) => next.scope().await.unwrap(),
            None => scope(),
        }
    }

    async fn parents(_: Local<Self>) -> (String, String) {
        let id = Span::current().id().unwrap().into_u64();
        let caller = IMPORTED.lock().unwrap().iter().rfind(|(span, _)| *span == id).unwrap().1;
        (caller.to_string(), TraceParent::current().unwrap().to_string())
    }

    async fn bounce(this: Local<Self>, left: u32) {
        let Some(left) = left.checked_sub(1) else { return this.with(|driver| driver.depths = None) };
        this.with(|driver| driver.depths.as_ref().unwrap().send(scope().len()).unwrap());
        let next = this.with(|driver| driver.next.clone().unwrap());
        let pass_on = async move { next.bounce(left).await.unwrap() };
        if left % 2 == 0 { pass_on.await } else { this.spawn(pass_on.in_current_span()) }
    }
}

fn serve(driver: Driver, (client, server): (End<Probe>, End<ProbeServer>)) -> End<Probe> {
    Region::new(driver).serve(server).spawn();
    client
}

fn remote_clients() -> [End<Probe>; 2] {
    let (first, second) = UnixStream::pair().unwrap();
    let in_a_process = block_on(try_join(process::adopt(first), process::adopt(second))).unwrap();
    let (first, second) = smol::Async::<UnixStream>::pair().unwrap();
    let options = network::Options::new();
    let ((client, there), (server, back)) = block_on(try_join(options.link(first), options.link(second))).unwrap();
    there.spawn();
    back.spawn();
    [in_a_process, (client, server)].map(|ends| serve(Driver::default(), ends))
}

#[test]
fn a_handlers_span_is_the_child_of_its_callers() {
    subscribe();
    let last = serve(Driver::default(), channel());
    let first = serve(Driver { next: Some(last.sender()), depths: None }, channel());
    assert_eq!(info_span!("caller").in_scope(|| first.scope()).wait().unwrap(), ["handler", "handler", "caller"]);
    assert_eq!(first.scope().wait().unwrap(), [""; 0]);
}

#[test]
fn another_process_learns_the_callers_ids() {
    subscribe();
    for client in remote_clients() {
        let (ours, mut call) = info_span!("caller").in_scope(|| (TraceParent::current().unwrap(), client.parents()));
        let (caller, onward) = call.wait().unwrap();
        assert_eq!(caller, ours.to_string());
        assert!(onward != caller && onward.starts_with(&format!("00-{:032x}-", ours.trace_id)), "{onward}");
        assert_eq!(info_span!("caller").in_scope(|| client.scope()).wait().unwrap(), ["handler"]);
    }
}

#[test]
fn a_tracers_own_ids_travel_also_through_a_client_that_reconnects() {
    subscribe();
    for end in remote_clients() {
        let mut end = Some(end);
        let client = Reconnect::new(move || std::future::ready(end.take().ok_or(udi_channels::Error::Closed))).spawn();
        let (caller, _) = info_span!("exported").in_scope(|| client.parents()).wait().unwrap();
        assert_eq!(caller, "00-00000000000000070000000000000008-0000000000000009-00");
    }
    assert!(set_propagator(|_| None, |_, _| ()).is_err());
}

#[test]
fn the_callers_span_stands_in_for_one_that_is_filtered_out() {
    subscribe();
    let subscriber = Registry::default().with(filter_fn(|span| span.target() != "udi"));
    tracing::subscriber::with_default(subscriber, || {
        let (near, far) = channel::<Probe>();
        // On this thread, which has that subscriber.
        let region = Region::new(Driver::default()).serve(far);
        let call = info_span!("caller").in_scope(|| near.scope());
        let Either::Left((scope, _)) = block_on(select(call, region)) else { panic!("the region has ended") };
        assert_eq!(scope.unwrap(), ["caller"]);
    });
}

#[test]
fn an_endless_chain_of_calls_makes_no_endless_chain_of_spans() {
    subscribe();
    let (client, server) = channel::<Probe>();
    let (sender, depths) = mpsc::channel();
    Region::new(Driver { next: Some(client.sender()), depths: Some(sender) }).serve(server).spawn();
    info_span!("caller").in_scope(|| client.bounce(5000).wait()).unwrap();
    let depths: Vec<_> = depths.into_iter().collect();
    assert_eq!((depths.len(), depths.iter().min(), depths.iter().max()), (5000, Some(&1), Some(&64)));
}
