//! The driver at the top of the stack: a GIO client with one task for each NBD connection.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use udi_channels::runtime::{sleep, timeout};
use udi_channels::{Local, LooseEnd};
use udi_examples::service::warn;
use udi_metalangs::agent::{Driver, Failure};
use udi_metalangs::gio::{self, BindCb};

use crate::handshake::negotiate;
use crate::listener::Listener;
use crate::socket::{Reader, violation};
use crate::transmission::{self, Disk};

const MAX_CONNECTIONS: usize = 128;
const SEND_BUFFER: usize = 1 << 20;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(30);
/// Failures to accept, such as a lack of descriptors, do not clear at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

pub(crate) struct FrontEnd {
    /// Until the task that accepts takes it.
    listener: Option<Listener>,
    disk: Option<Disk>,
    connections: usize,
}

impl FrontEnd {
    pub(crate) fn new(listener: Listener) -> Self {
        Self { listener: Some(listener), disk: None, connections: 0 }
    }
}

impl Driver for FrontEnd {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let end = parent.typed::<gio::Client>()?;
        let sender = end.sender();
        this.serve(end);
        let ack = sender.bind_req(BindCb::default()).await?;
        ack.status.into_result()?;
        this.with(|front_end| front_end.disk = Some(Disk { sender, size: ack.device_size }));
        if let Some(listener) = this.with(|front_end| front_end.listener.take()) {
            this.spawn(accept(this.clone(), listener));
        }
        Ok(())
    }

    async fn unbind(this: Local<Self>) {
        if let Some(disk) = this.with(|front_end| front_end.disk.take()) {
            // A parent that has died has nothing left to unbind.
            let _ = disk.sender.unbind_req(BindCb::default()).await;
        }
    }
}

/// The disk sends no events.
impl gio::ClientHandler for FrontEnd {}

async fn accept(this: Local<FrontEnd>, listener: Listener) {
    loop {
        match (listener.accept().await, this.with(|front_end| (front_end.disk.clone(), front_end.connections))) {
            (_, (None, _)) => return,
            (Ok(_), (_, MAX_CONNECTIONS..)) => warn(format_args!("refused a client: {MAX_CONNECTIONS} are connected")),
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
    if let Err(error) = converse(&stream, &disk).await
        && !matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
    {
        warn(format_args!("dropped a client: {error}"));
    }
    this.with(|front_end| front_end.connections -= 1);
}

async fn converse(stream: &UnixStream, disk: &Disk) -> io::Result<()> {
    // A long reply then takes fewer turns between the two processes. The kernel may grant less.
    rustix::net::sockopt::set_socket_send_buffer_size(stream, SEND_BUFFER)?;
    let mut reader = Reader::new(stream);
    let negotiated = timeout(HANDSHAKE_LIMIT, negotiate(stream, &mut reader, disk.size)).await;
    if negotiated.map_err(|_| violation("it did not finish the handshake in time"))?? {
        transmission::serve(stream, reader, disk).await?;
    }
    Ok(())
}
