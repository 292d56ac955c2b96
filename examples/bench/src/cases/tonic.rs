//! The key-value cases on tonic and prost, with its default settings and `TCP_NODELAY`.
//!
//! A scan is a task that feeds a channel, as in tonic's examples and in ours. The peer `tonic-iter` gives
//! tonic an iterator over the map instead, which is faster where the items are all at hand.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use futures::stream::{BoxStream, StreamExt, iter};
use prost::bytes::Bytes;
use tokio::net::UnixListener;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Request, Response, Status};

use self::generated::kv_client::KvClient;
use self::generated::kv_server::{Kv, KvServer};
use super::kv::{ENTRIES, FEED_KEY, PREFIX, Work, entries, time, weigh};
use super::tasks::runtime;
use super::tcp::with_listener;
use crate::protocol::{fill, sum_bytes};

#[allow(missing_docs)]
mod generated {
    use super::{Entry, Key};

    include!(concat!(env!("OUT_DIR"), "/bench.Kv.rs"));
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Key {
    #[prost(string, tag = 1)]
    key: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Entry {
    #[prost(string, tag = 1)]
    key: String,
    #[prost(bytes = "bytes", tag = 2)]
    value: Bytes,
}

type Entries = BoxStream<'static, Result<Entry, Status>>;

struct Store {
    map: &'static BTreeMap<String, Bytes>,
    has_channel: bool,
}

#[tonic::async_trait]
impl Kv for Store {
    type ScanStream = Entries;
    type FeedStream = Entries;

    async fn get(&self, request: Request<Key>) -> Result<Response<Entry>, Status> {
        let value = self.map.get(&request.get_ref().key).ok_or_else(|| Status::not_found("no such key"))?;
        Ok(Response::new(Entry { key: String::new(), value: value.clone() }))
    }

    async fn scan(&self, request: Request<Key>) -> Result<Response<Entries>, Status> {
        let prefix = request.into_inner().key;
        let range = self.map.range(prefix.clone()..).take_while(move |(key, _)| key.starts_with(&prefix));
        Ok(self.stream(range.map(|(key, value)| Entry { key: key.clone(), value: value.clone() })))
    }

    async fn feed(&self, _: Request<Key>) -> Result<Response<Entries>, Status> {
        Ok(self.stream((0..ENTRIES).map(|number| {
            let mut value = vec![0; 64];
            fill(&mut value, number);
            Entry { key: FEED_KEY.into(), value: value.into() }
        })))
    }
}

impl Store {
    fn stream(&self, entries: impl Iterator<Item = Entry> + Send + 'static) -> Response<Entries> {
        if !self.has_channel {
            return Response::new(iter(entries.map(Ok)).boxed());
        }
        let (sender, mut receiver) = tokio::sync::mpsc::channel(128);
        tokio::spawn(async move {
            for entry in entries {
                let Ok(()) = sender.send(Ok(entry)).await else { return };
            }
        });
        Response::new(futures::stream::poll_fn(move |cx| receiver.poll_recv(cx)).boxed())
    }
}

/// `place` is `unix` or `tcp`, and may end with `iter`.
pub(super) fn run(place: &str, work: Work) -> f64 {
    with_listener("tonic", place, |uri| {
        let runtime = runtime();
        let client = KvClient::new(runtime.block_on(Endpoint::from_shared(uri.to_owned()).unwrap().connect()).unwrap());
        if let Some(path) = uri.strip_prefix("unix://") {
            std::fs::remove_file(path).unwrap();
        }
        let scan = async || {
            let key = Key { key: PREFIX.into() };
            let answer =
                if let Work::Feed = work { client.clone().feed(key).await } else { client.clone().scan(key).await };
            let mut entries = answer.unwrap().into_inner();
            let mut sum = 0;
            while let Some(entry) = entries.message().await.unwrap() {
                sum += weigh(&entry.key, &entry.value);
            }
            sum
        };
        time(&runtime, work, scan, async |key| {
            sum_bytes(&client.clone().get(Key { key }).await.unwrap().get_ref().value)
        })
    })
}

pub(super) fn serve(place: &str) {
    let map = entries().map(|(key, value)| (key, value.into())).collect();
    let router = Server::builder()
        .add_service(KvServer::new(Store { map: Box::leak(Box::new(map)), has_channel: !place.ends_with("iter") }));
    runtime().block_on(async {
        if place.starts_with("unix") {
            let path = std::env::temp_dir().join(format!("udi-bench-{}", std::process::id()));
            let listener = UnixListener::bind(&path).unwrap();
            println!("unix://{}", path.display());
            let incoming =
                futures::stream::poll_fn(|cx| listener.poll_accept(cx).map_ok(|(stream, _)| stream).map(Some));
            return router.serve_with_incoming(incoming).await.unwrap();
        }
        let incoming = TcpIncoming::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap().with_nodelay(Some(true));
        println!("http://{}", incoming.local_addr().unwrap());
        router.serve_with_incoming(incoming).await.unwrap();
    });
}
