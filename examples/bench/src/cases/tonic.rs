//! The key-value cases on tonic and prost, with its default settings and `TCP_NODELAY`.
//!
//! A scan is a stream over the map with no channel in it, which lets tonic put many entries in each write.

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
use super::kv::{Work, entries, time, weigh};
use super::tasks::runtime;
use super::tcp::with_listener;
use crate::protocol::sum_bytes;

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

struct Store(&'static BTreeMap<String, Bytes>);

#[tonic::async_trait]
impl Kv for Store {
    type ScanStream = BoxStream<'static, Result<Entry, Status>>;

    async fn get(&self, request: Request<Key>) -> Result<Response<Entry>, Status> {
        let value = self.0.get(&request.get_ref().key).ok_or_else(|| Status::not_found("no such key"))?;
        Ok(Response::new(Entry { key: String::new(), value: value.clone() }))
    }

    async fn scan(&self, request: Request<Key>) -> Result<Response<Self::ScanStream>, Status> {
        let prefix = request.into_inner().key;
        let range = self.0.range(prefix.clone()..).take_while(move |(key, _)| key.starts_with(&prefix));
        Ok(Response::new(iter(range.map(|(key, value)| Ok(Entry { key: key.clone(), value: value.clone() }))).boxed()))
    }
}

pub(super) fn run(transport: &str, work: Work) -> f64 {
    with_listener("tonic", transport, |uri| {
        let runtime = runtime();
        let client = KvClient::new(runtime.block_on(Endpoint::from_shared(uri.to_owned()).unwrap().connect()).unwrap());
        if let Some(path) = uri.strip_prefix("unix://") {
            std::fs::remove_file(path).unwrap();
        }
        let scan = async || {
            let mut entries = client.clone().scan(Key::default()).await.unwrap().into_inner();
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

pub(super) fn serve(transport: &str) {
    let map = entries().map(|(key, value)| (key, value.into())).collect();
    let router = Server::builder().add_service(KvServer::new(Store(Box::leak(Box::new(map)))));
    runtime().block_on(async {
        if transport == "unix" {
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
