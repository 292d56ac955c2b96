//! The driver at the top of the stack: a GIO client with one task for each NBD connection.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, select};
use rustix::process::{Resource, getrlimit};
use udi_channels::runtime::{sleep, timeout};
use udi_channels::{Local, LooseEnd};
use udi_examples::service::warn;
use udi_metalangs::agent::{Driver, Failure};
use udi_metalangs::gio::{self, BindCb};

use crate::export::Export;
use crate::handshake::negotiate;
use crate::listener::Listener;
use crate::socket::{Reader, violation};
use crate::transmission::{self, Disk, Stop};

const MAX_CONNECTIONS: u64 = 128;
const SPARE_DESCRIPTORS: u64 = 8;
const SEND_BUFFER: usize = 1 << 20;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(30);
/// Failures to accept, such as a lack of descriptors, do not clear at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);
/// How long the requests in flight may take at a shutdown. It is half of what the agent allows.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct FrontEnd {
    /// Until the task that accepts takes it.
    listener: Option<Listener>,
    is_read_only: bool,
    disk: Option<Disk>,
    connections: usize,
    stop: Stop,
    /// Dropping it makes `stop` ready.
    running: Option<oneshot::Sender<()>>,
    /// Dropped when the last connection ends.
    draining: Option<oneshot::Sender<()>>,
}

impl FrontEnd {
    pub(crate) fn new(listener: Listener, is_read_only: bool) -> Self {
        let (running, stop) = oneshot::channel();
        Self {
            listener: Some(listener),
            is_read_only,
            disk: None,
            connections: 0,
            stop: stop.shared(),
            running: Some(running),
            draining: None,
        }
    }

    /// Tells each connection to take no new requests. The receiver is ready once all have ended.
    fn drain(&mut self) -> oneshot::Receiver<()> {
        let (draining, drained) = oneshot::channel();
        self.running = None;
        self.draining = (self.connections > 0).then_some(draining);
        drained
    }
}

impl Driver for FrontEnd {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let end = parent.typed::<gio::Client>()?;
        let sender = end.sender();
        this.serve(end);
        let ack = sender.bind_req(BindCb::default()).await?;
        ack.status.into_result()?;
        this.with(|front_end| {
            let export = Export { size: ack.device_size, is_read_only: front_end.is_read_only, ..Export::default() };
            front_end.disk = Some(Disk { sender, export });
        });
        if let Some(listener) = this.with(|front_end| front_end.listener.take()) {
            this.spawn(accept(this.clone(), listener));
        }
        Ok(())
    }

    async fn unbind(this: Local<Self>) {
        if let Some(disk) = this.with(|front_end| front_end.disk.take()) {
            if timeout(DRAIN_LIMIT, this.with(Self::drain)).await.is_err() {
                warn(format_args!("dropped clients whose requests were unfinished after {DRAIN_LIMIT:?}"));
            }
            // A parent that has died has nothing left to unbind.
            let _ = disk.sender.unbind_req(BindCb::default()).await;
        }
    }
}

/// The disk sends no events.
impl gio::ClientHandler for FrontEnd {}

/// Half of the descriptors may go to pools. Some of the rest are kept for restarting the disk driver.
fn most_connections() -> usize {
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (descriptors / 2).saturating_sub(SPARE_DESCRIPTORS).clamp(1, MAX_CONNECTIONS) as usize
}

async fn accept(this: Local<FrontEnd>, listener: Listener) {
    let most = most_connections();
    loop {
        match (listener.accept().await, this.with(|front_end| (front_end.disk.clone(), front_end.connections))) {
            (_, (None, _)) => return,
            (Ok(_), (_, count)) if count >= most => warn(format_args!("refused a client: {most} are connected")),
            (Ok(stream), (Some(disk), _)) => {
                this.with(|front_end| front_end.connections += 1);
                this.spawn(attend(this.clone(), stream, disk));
            }
            (Err(error), _) => {
                warn(format_args!("cannot accept a client: {error}"));
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn attend(this: Local<FrontEnd>, stream: UnixStream, disk: Disk) {
    let stop = this.with(|front_end| front_end.stop.clone());
    if let Err(error) = converse(&stream, disk, stop).await
        && !matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
    {
        warn(format_args!("dropped a client: {error}"));
    }
    this.with(|front_end| {
        front_end.connections -= 1;
        if front_end.connections == 0 {
            front_end.draining = None;
        }
    });
}

async fn converse(stream: &UnixStream, mut disk: Disk, mut stop: Stop) -> io::Result<()> {
    // A long reply then takes fewer turns between the two processes. The kernel may grant less.
    rustix::net::sockopt::set_socket_send_buffer_size(stream, SEND_BUFFER)?;
    let mut reader = Reader::new(stream);
    let negotiated =
        match select(pin!(timeout(HANDSHAKE_LIMIT, negotiate(stream, &mut reader, &mut disk.export))), &mut stop).await
        {
            Either::Left((negotiated, _)) => negotiated,
            Either::Right(_) => return Ok(()),
        };
    if negotiated.map_err(|_| violation("it did not finish the handshake in time"))?? {
        transmission::serve(stream, reader, &disk, stop).await?;
    }
    Ok(())
}
