//! A socket path that many clients connect to.

use std::fs::{self, File, Permissions};
use std::marker::PhantomData;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix};

use super::handshake::{about, abstract_name, unix_socket};
use super::{Credentials, Options};
use crate::endpoint::LooseEnd;
use crate::error::Error;
use crate::runtime::accepting::{Accepting, Handshake, adopt_socket};
use crate::sys::fork::Origin;
use crate::typed::{End, OpsVector, schema_of};

/// Takes clients on a Unix socket. Each gives an end that receives the ops of `V`.
///
/// Dropping it removes the socket's file, if it made one, and leaves the channels made so far open.
pub struct Listener<V> {
    /// Dropped before the socket, whose number it holds.
    accepting: Accepting<(LooseEnd, Credentials, bool)>,
    file: Option<SocketFile>,
    socket: UnixListener,
    options: Options,
    vector: PhantomData<fn() -> V>,
}

struct SocketFile {
    path: PathBuf,
    /// Its device and inode, so that a successor's file is not removed.
    identity: (u64, u64),
    origin: Origin,
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

/// Keeps two servers that start together from each taking the other's socket for a stale one. If
/// someone else holds the directory's lock for long, the start goes on without it.
fn lock_directory(path: &Path) -> Option<File> {
    let directory = File::open(path.parent()?).ok()?;
    for _ in 0..100 {
        match directory.try_lock() {
            Err(fs::TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(2)),
            _ => break,
        }
    }
    Some(directory)
}

fn is_stale(path: &Path) -> io::Result<bool> {
    let is_socket = fs::symlink_metadata(path)?.file_type().is_socket();
    Ok(is_socket && rustix::net::connect(unix_socket()?, &SocketAddrUnix::new(path)?) == Err(Errno::CONNREFUSED))
}

impl Options {
    /// Listens at `path`, and replaces a socket file there if nobody listens on it.
    ///
    /// Only its owner can use the file, unless an [`allow`](Self::allow) rule is set. A path that
    /// starts with a NUL, such as `"\0store"`, is an abstract name. That has no file, so anybody in
    /// the network namespace can connect, and is then judged by the rules.
    ///
    /// # Errors
    /// A server is running there, the path is another kind of file, or it cannot be created.
    pub fn listen<V: OpsVector>(&self, path: impl AsRef<Path>) -> Result<Listener<V>, Error> {
        self.config.check()?;
        let path = path.as_ref();
        let bound = match abstract_name(path) {
            Some(name) => {
                SocketAddr::from_abstract_name(name).and_then(|address| Ok((UnixListener::bind_addr(&address)?, None)))
            }
            None => self.bind_file(path).map(|(socket, file)| (socket, Some(file))),
        };
        let (socket, file) = bound.map_err(|error| about("listen on", path, error))?;
        let mut listener = self.listen_on(socket)?;
        listener.file = file;
        Ok(listener)
    }

    fn bind_file(&self, given: &Path) -> io::Result<(UnixListener, SocketFile)> {
        let path = std::path::absolute(given)?;
        let _lock = lock_directory(&path);
        let socket = match UnixListener::bind(given) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && is_stale(given)? => {
                fs::remove_file(given).and_then(|()| UnixListener::bind(given))
            }
            bound => bound,
        }?;
        fs::set_permissions(given, Permissions::from_mode(if self.admits_others() { 0o666 } else { 0o600 }))?;
        Ok((socket, SocketFile { path, identity: identity(given)?, origin: Origin::here() }))
    }

    /// Takes clients on a socket that is listening already, such as one inherited from systemd. Its
    /// file and its permissions are left as they are.
    ///
    /// # Errors
    /// It is not a Unix stream socket that listens.
    pub fn listen_on<V: OpsVector>(&self, socket: UnixListener) -> Result<Listener<V>, Error> {
        self.config.check()?;
        adopt_socket(socket.as_fd(), &[AddressFamily::UNIX], "the socket is not a Unix stream socket that listens")?;
        Ok(Listener { accepting: Accepting::new(), file: None, socket, options: self.clone(), vector: PhantomData })
    }
}

impl<V: OpsVector> Listener<V> {
    /// Waits for the next client. Handshakes run side by side while this is awaited. It is cancel safe.
    ///
    /// # Errors
    /// One client was refused or failed, as for [`Options::adopt`]. The listener goes on working.
    pub async fn accept(&mut self) -> Result<End<V>, Error> {
        self.accept_from().await.map(|(end, _)| end)
    }

    /// As [`accept`](Self::accept), and says who the client is.
    ///
    /// # Errors
    /// As for `accept`.
    pub async fn accept_from(&mut self) -> Result<(End<V>, Credentials), Error> {
        self.accept_next(&|| false).await.map(|(end, credentials, _)| (end, credentials))
    }

    /// Also says whether the client has been told that the server `is_full`.
    pub(crate) async fn accept_next(
        &mut self,
        is_full: &(dyn Fn() -> bool + Sync),
    ) -> Result<(End<V>, Credentials, bool), Error> {
        let Self { socket, options, accepting, .. } = self;
        let accept = || {
            let (client, _) = socket.accept()?;
            let mut options = options.clone();
            options.is_full = is_full();
            Ok(Box::pin(async move {
                let outcome = options.shake_hands(client.into(), schema_of::<V>()).await.transpose()?;
                Some(outcome.map(|(end, credentials)| (end, credentials, options.is_full)))
            }) as Handshake<_>)
        };
        let (end, credentials, was_full) =
            std::future::poll_fn(|cx| accepting.poll(cx, socket.as_fd(), accept)).await?;
        Ok((End::new(end), credentials, was_full))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if !self.origin.is_inherited() && identity(&self.path).is_ok_and(|found| found == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl<V> fmt::Debug for Listener<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.socket).finish()
    }
}
