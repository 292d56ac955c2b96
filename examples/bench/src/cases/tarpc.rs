//! tarpc with bincode between two processes. As in its documentation, each request is a task.

use std::net::Ipv4Addr;
use std::os::fd::{AsFd, OwnedFd};

use futures::StreamExt;
use tarpc::serde_transport::Transport;
use tarpc::server::{BaseChannel, Channel};
use tarpc::tokio_serde::formats::Bincode;
use tarpc::{client, context};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixStream};

use super::tasks;
use super::tcp::with_listener;
use crate::harness::child;
use crate::protocol::{Words, answer};

#[allow(missing_docs)]
#[tarpc::service]
trait Service {
    async fn echo(words: Words) -> Words;
}

#[derive(Clone)]
struct Server;

impl Service for Server {
    async fn echo(self, _: context::Context, words: Words) -> Words {
        answer(&words)
    }
}

fn call<S: AsyncRead + AsyncWrite + Send + 'static>(connect: impl Future<Output = S>) -> f64 {
    let runtime = tasks::runtime();
    let client = &runtime.block_on(async {
        ServiceClient::new(client::Config::default(), Transport::from((connect.await, Bincode::default()))).spawn()
    });
    tasks::drive(&runtime, 1 << 13, 64, |words| async move { client.echo(context::current(), words).await.unwrap() })
}

async fn answer_all(stream: impl AsyncRead + AsyncWrite + Send + 'static) {
    let requests = BaseChannel::with_defaults(Transport::from((stream, Bincode::default()))).execute(Server.serve());
    requests.for_each(|request| async { drop(tokio::spawn(request)) }).await;
}

fn adopt(stream: std::os::unix::net::UnixStream) -> UnixStream {
    stream.set_nonblocking(true).unwrap();
    UnixStream::from_std(stream).unwrap()
}

fn no_delay(stream: TcpStream) -> TcpStream {
    stream.set_nodelay(true).unwrap();
    stream
}

pub(super) fn unix() -> f64 {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    let mut server = child("tarpc", "unix").stdin(OwnedFd::from(theirs)).spawn().unwrap();
    let time = call(async { adopt(ours) });
    server.wait().unwrap();
    time
}

pub(super) fn tcp() -> f64 {
    with_listener("tarpc", "tcp", |address| call(async { no_delay(TcpStream::connect(address).await.unwrap()) }))
}

pub(super) fn serve(place: &str) {
    tasks::runtime().block_on(async {
        if place == "unix" {
            return answer_all(adopt(std::io::stdin().as_fd().try_clone_to_owned().unwrap().into())).await;
        }
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        println!("{}", listener.local_addr().unwrap());
        answer_all(no_delay(listener.accept().await.unwrap().0)).await;
    });
}
