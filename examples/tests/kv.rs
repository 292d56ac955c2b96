//! The key-value store through a restart, a panic and a shutdown under load, over a Unix socket and TCP.

#![cfg(target_os = "linux")]
#![allow(missing_docs)]

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::Duration;

use futures::TryStreamExt;
use futures::channel::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use udi_channels::service::{Client, Reconnect, Server};
use udi_channels::{CallError, Error, Region, Streaming, network, process};
use udi_examples::kv::{Entry, Kv, KvServer, Store, WatchError, WriteError};

const LONG: Duration = Duration::from_secs(60);

#[derive(Clone)]
enum Place {
    Unix(String),
    Tcp(SocketAddr),
}

/// Each test has its own `number`, and so a loopback address whose port nobody takes during a restart.
fn places(number: u8) -> [Place; 2] {
    let pid = std::process::id();
    let host = Ipv4Addr::new(127, 200 + number, (pid >> 8) as u8, pid as u8);
    let free = TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
    [Place::Unix(format!("\0udi-kv-{pid}-{number}")), Place::Tcp(free)]
}

struct Running {
    signal: oneshot::Sender<()>,
    task: JoinHandle<Result<Store, Error>>,
}

impl Running {
    async fn shut_down(self) -> Store {
        drop(self.signal);
        timeout(LONG / 2, self.task).await.unwrap().unwrap().unwrap()
    }
}

impl Place {
    fn serve(&self, store: Store) -> Running {
        let (signal, signalled) = oneshot::channel();
        let region = Region::new(store);
        let task = match self {
            Self::Unix(name) => {
                let listener = process::listen::<KvServer>(name).unwrap();
                tokio::spawn(Server::new(listener).shutdown_on(signalled, LONG).serve(region))
            }
            Self::Tcp(address) => {
                let listener = network::Options::new().listen_tcp::<KvServer>(*address).unwrap();
                tokio::spawn(Server::new(listener).shutdown_on(signalled, LONG).serve(region))
            }
        };
        Running { signal, task }
    }

    fn client(&self) -> Client<Kv> {
        let builder = match self.clone() {
            Self::Unix(name) => Reconnect::new(move || process::connect(name.clone())),
            Self::Tcp(address) => {
                Reconnect::new(move || async move { network::Options::new().connect_tcp(address).await })
            }
        };
        builder.backoff(Duration::from_millis(1), Duration::from_millis(20)).patience(LONG).spawn()
    }
}

fn store() -> Store {
    Store::new(|key| {
        assert_ne!(key, "bomb", "the rule broke");
        !key.is_empty()
    })
}

async fn upload(client: &Client<Kv>, keys: &[String]) -> Result<u64, CallError<WriteError>> {
    let (mut sender, entries) = Streaming::channel();
    let answer = client.upload(entries);
    for key in keys {
        if sender.send(Entry { key, value: b"uploaded" }).await.is_err() {
            break;
        }
    }
    let _ = sender.finish();
    answer.await
}

async fn keys(client: &Client<Kv>, prefix: &str) -> Vec<String> {
    client.scan(prefix).await.unwrap().map_ok(|entry| entry.key).try_collect().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_goes_on_after_a_crash() {
    for place in places(0) {
        let (server, client) = (place.serve(store()), place.client());
        let mut watch = client.watch("a").await.unwrap();
        for key in ["b", "a1"] {
            client.put(key, b"1").await.unwrap();
        }
        assert_eq!(watch.recv().await.unwrap().unwrap().key, "a1");
        server.task.abort();
        let _ = server.task.await;
        assert!(watch.recv().await.err().unwrap().is_disconnect());
        client.disconnected().await;
        let read = client.get("b");
        let _server = place.serve(store());
        assert_eq!(read.await.unwrap(), None);
        let many: Vec<_> = (0..20_000).map(|number| format!("{number:05}")).collect();
        assert_eq!(upload(&client, &many).await.unwrap(), 20_000);
        assert_eq!(keys(&client, "").await, many);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_panic_costs_only_its_request() {
    for place in places(1) {
        let (server, client, other) = (place.serve(store()), place.client(), place.client());
        let mut watch = other.watch("").await.unwrap();
        assert!(client.put("bomb", b"").await.unwrap_err().to_string().contains("panicked"));
        let error = upload(&client, &["a", "bomb", "b"].map(String::from)).await.unwrap_err();
        assert!(error.to_string().contains("panicked"), "{error}");
        assert!(matches!(client.put("", b"").await, Err(CallError::Exception(WriteError::BadKey(_)))));
        client.put("after", b"").await.unwrap();
        assert_eq!(watch.recv().await.unwrap().unwrap().key, "after");
        assert_eq!(keys(&other, "").await, ["after"]);
        server.shut_down().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn shutdowns_under_load_lose_no_write() {
    for place in places(2) {
        let (mut server, client) = (place.serve(store()), place.client());
        let (stop, stopped) = tokio::sync::watch::channel(false);
        let writers = [0, 1, 2, 3].map(|writer| {
            let (client, stopped) = (place.client(), stopped.clone());
            tokio::spawn(async move {
                let mut written = Vec::new();
                while !*stopped.borrow() {
                    let batch: Vec<_> = (0..20).map(|index| format!("{writer}/{:08}", written.len() + index)).collect();
                    if writer == 0 {
                        // The client cannot send a stream twice, and says that the upload has not begun.
                        while let Err(error) = upload(&client, &batch).await {
                            assert!(matches!(error, CallError::Channel(Error::Unavailable(_))), "{error}");
                        }
                    } else {
                        futures::future::try_join_all(batch.iter().map(|key| client.put(key, b""))).await.unwrap();
                    }
                    written.extend(batch);
                }
                written
            })
        });
        for _ in 0..5 {
            // The handle goes, and the watch lives on.
            let mut watch = place.client().watch("0/").await.unwrap();
            assert!(watch.recv().await.unwrap().is_some());
            let rest = tokio::spawn(watch.try_for_each(async |_| Ok(())));
            server = place.serve(server.shut_down().await);
            let end = rest.await.unwrap();
            assert!(matches!(end, Err(CallError::Exception(WatchError::Shutdown | WatchError::Lagged))), "{end:?}");
        }
        stop.send(true).unwrap();
        assert_eq!(futures::future::try_join_all(writers).await.unwrap().concat(), keys(&client, "").await);
    }
}
