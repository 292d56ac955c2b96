//! One suite, on every executor.

use std::time::Duration;

use futures::future::{BoxFuture, FutureExt, join_all};
use futures::{SinkExt, StreamExt, stream};
use udi_channels::runtime::{sleep, timeout};
use udi_channels::{CallError, CallSink, Config, Error, Region, channel, channel_with};

use crate::store::{Memory, Store, StoreCall, StoreError};

async fn suite(spawn: impl Fn(BoxFuture<'static, ()>)) {
    let (client, server) = channel_with::<Store>(Config::new().capacity(1024).max_in_flight(64)).unwrap();
    let (region, outcome) = Region::new(Memory::default()).serve(server).remote_handle();
    spawn(region.boxed());

    client.put("k", b"v").await.unwrap();
    assert_eq!((client.get("k").await.unwrap(), client.get("x").await.unwrap()), (Some(b"v".to_vec()), None));
    assert_eq!(client.get("k").read(|value| value.map(<[u8]>::len)).await.unwrap(), Some(1));
    assert!(matches!(client.put("", b"").await, Err(CallError::Exception(StoreError::EmptyKey))));
    assert_eq!(client.put("far too long", b"").await.unwrap_err().to_string(), "far too long is longer than 8");
    assert!(matches!(client.ignore().await, Err(Error::Unanswered)));

    // Many in flight, answered in the opposite order.
    let parked: Vec<_> = (0..10).map(|number| client.park(number)).collect();
    client.release().await.unwrap();
    assert_eq!(join_all(parked).await.into_iter().flatten().collect::<Vec<_>>(), Vec::from_iter(0..10));

    let doubled = stream::iter(0..2000).map(|number| client.double(number)).buffer_unordered(200);
    assert_eq!(doubled.fold(0, async |sum, number| sum + number.unwrap()).await, 1999 * 2000);

    // One handle, shared by tasks.
    let tasks = (0..16).map(|task| {
        let client = client.sender();
        let (task, done) = async move {
            for number in task * 100..task * 100 + 100 {
                assert_eq!(client.double(number).await.unwrap(), 2 * number);
            }
        }
        .remote_handle();
        spawn(task.boxed());
        done
    });
    join_all(tasks.collect::<Vec<_>>()).await;

    assert!(matches!(timeout(Duration::from_millis(5), client.park(1)).await, Err(Error::TimedOut)));
    client.release().await.unwrap();
    sleep(Duration::from_millis(1)).await;
    assert_eq!(client.len().await.unwrap(), 1);

    let (sender, receiver) = channel_with::<Store>(Config::new().capacity(256)).unwrap();
    let mut sink = CallSink::new(sender.sender(), |store, key: &String| store.touch(key));
    spawn(
        async move {
            stream::iter(0..100)
                .map(|key| Ok(key.to_string()))
                .forward(&mut sink)
                .then(async |sent| sent.unwrap())
                .await
        }
        .boxed(),
    );
    let keys = receiver.into_stream(|call| if let StoreCall::Touch { key } = call { key.parse().unwrap() } else { -1 });
    assert_eq!(keys.map(Result::unwrap).collect::<Vec<_>>().await, Vec::from_iter(0..100));
    assert!(CallSink::new(sender.sender(), |store, key: &String| store.touch(key)).send(String::new()).await.is_err());

    drop(client);
    assert_eq!(outcome.await.unwrap().values.len(), 1);

    let (client, server) = channel::<Store>();
    spawn(Region::new(Memory::default()).serve(server).map(drop).boxed());
    assert!(client.explode().await.unwrap_err().to_string().contains("panicked: boom"));
}

#[tokio::test]
async fn tokio_on_one_thread() {
    suite(|task| drop(tokio::spawn(task))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn tokio_on_many_threads() {
    tokio::spawn(suite(|task| drop(tokio::spawn(task)))).await.unwrap();
}

#[test]
fn smol() {
    smol::block_on(suite(|task| smol::spawn(task).detach()));
}

#[test]
fn futures_executor() {
    let mut pool = futures::executor::LocalPool::new();
    let spawner = pool.spawner();
    pool.run_until(suite(|task| futures::task::SpawnExt::spawn(&spawner, task).unwrap()));
}

#[test]
fn a_regions_own_tasks() {
    let region = Region::new(());
    let local = region.local().clone();
    region.local().spawn(suite(move |task| local.spawn(task)));
    region.spawn().wait().unwrap();
}

#[test]
fn blocking_threads_share_one_handle() {
    let (client, _region) = crate::store::start();
    std::thread::scope(|scope| {
        for thread in 0..12 {
            let client = &client;
            scope.spawn(move || {
                (thread * 5000..thread * 5000 + 2000)
                    .for_each(|number| assert_eq!(client.double(number).wait().unwrap(), 2 * number))
            });
        }
    });
    assert_eq!(client.channel().stats().sent, 24_000);
}
