//! The TCP echo service.

use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::time::Duration;

const PORT: u16 = 7;
const MAX_CONNECTIONS: usize = 128;
/// The bytes that a connection buffers in each direction.
const WINDOW: usize = 128 << 10;
/// A silent peer is probed this often, and given up after three such spans.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

pub(crate) struct Echo {
    pub(crate) sockets: SocketSet<'static>,
    /// Oldest first, so the last is the one that listens.
    handles: Vec<SocketHandle>,
}

impl Echo {
    pub(crate) fn new() -> Self {
        Self { sockets: SocketSet::new(Vec::new()), handles: Vec::new() }
    }

    /// Makes sure that a socket listens, since each takes only one connection.
    pub(crate) fn listen(&mut self) {
        let is_listening = self.handles.last().is_some_and(|&last| self.sockets.get::<Socket>(last).is_listening());
        if is_listening || self.handles.len() == MAX_CONNECTIONS {
            return;
        }
        let mut socket = Socket::new(SocketBuffer::new(vec![0; WINDOW]), SocketBuffer::new(vec![0; WINDOW]));
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        socket.set_keep_alive(Some(KEEP_ALIVE));
        socket.set_timeout(Some(KEEP_ALIVE * 3));
        if socket.listen(PORT).is_ok() {
            self.handles.push(self.sockets.add(socket));
        }
    }

    /// Queues what has come for sending, and forgets the connections that have ended.
    pub(crate) fn serve(&mut self) {
        let last = self.handles.last().copied();
        self.handles.retain(|&handle| {
            let socket = self.sockets.get_mut::<Socket>(handle);
            reflect(socket);
            // A handshake that is reset leaves its socket listening.
            let is_over = !socket.is_open() || socket.is_listening() && Some(handle) != last;
            if is_over {
                self.sockets.remove(handle);
            }
            !is_over
        });
    }
}

fn reflect(socket: &mut Socket) {
    let mut bytes = [0; 8192];
    while socket.can_recv() && socket.can_send() {
        let room = bytes.len().min(socket.send_capacity() - socket.send_queue());
        if socket.recv_slice(&mut bytes[..room]).map(|count| socket.send_slice(&bytes[..count])).is_err() {
            return;
        }
    }
    if socket.state() == State::CloseWait && !socket.can_recv() {
        socket.close();
    }
}
