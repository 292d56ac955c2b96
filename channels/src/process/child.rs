//! A channel to a child process, over its standard input.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::Options;
use super::handshake::about;
use crate::error::Error;
use crate::runtime::{readable, sleep};
use crate::sys::fork::Origin;
use crate::typed::{End, OpsVector};

/// Holds the inode of the child's socket, so that it means nothing to the children who inherit it.
const MARK: &str = "UDI_CHILD";
/// What the first release puts there.
const ANY_SOCKET: &str = "1";
/// How often a child is asked after, where a pidfd cannot tell of its end.
const ASK_EVERY: Duration = Duration::from_millis(5);

/// A process started by [`spawn`](super::spawn). Dropping it kills the process and reaps it.
#[derive(Debug)]
pub struct Child {
    process: std::process::Child,
    origin: Origin,
}

impl Child {
    /// The process's id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Sends `SIGKILL`, unless the process has been reaped.
    ///
    /// # Errors
    /// The signal could not be sent.
    pub fn kill(&mut self) -> Result<(), Error> {
        Ok(self.own()?.kill()?)
    }

    fn own(&mut self) -> Result<&mut std::process::Child, Error> {
        if self.origin.is_inherited() { Err(Error::INHERITED) } else { Ok(&mut self.process) }
    }

    /// Waits for the process to end, and reaps it. It is cancel safe.
    ///
    /// # Errors
    /// The process cannot be waited for.
    pub async fn wait(&mut self) -> Result<ExitStatus, Error> {
        loop {
            if let Some(status) = self.own()?.try_wait()? {
                return Ok(status);
            }
            match pidfd_open(Pid::from_child(&self.process), PidfdFlags::empty()) {
                Ok(pidfd) if readable(&pidfd).await.is_ok() => {}
                _ => sleep(ASK_EVERY).await,
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.kill().is_ok() {
            let _ = self.process.wait();
        }
    }
}

/// Whether this process was started by [`spawn`](super::spawn), and has not yet called
/// [`parent`](super::parent).
pub fn is_child() -> bool {
    let Ok(mark) = std::env::var(MARK) else { return false };
    let is_socket = rustix::net::sockopt::socket_type(io::stdin()).is_ok();
    is_socket && (mark == ANY_SOCKET || mark_of(io::stdin()).is_ok_and(|own| own == mark))
}

fn mark_of(socket: impl AsFd) -> io::Result<String> {
    Ok(rustix::fs::fstat(socket)?.st_ino.to_string())
}

impl Options {
    /// Runs `command`, which must call [`parent`](super::parent) with the peer of `V`. Its standard
    /// input is the socket until it does.
    ///
    /// Dropping the future kills the child.
    ///
    /// # Errors
    /// The program cannot be started, or as for [`adopt`](Self::adopt).
    pub async fn spawn<V: OpsVector>(&self, mut command: Command) -> Result<(End<V>, Child), Error> {
        let (ours, theirs) = UnixStream::pair()?;
        let started = command.env(MARK, mark_of(&theirs)?).stdin(OwnedFd::from(theirs)).spawn();
        let process = started.map_err(|error| about("start", Path::new(command.get_program()), error))?;
        let child = Child { process, origin: Origin::here() };
        // The command holds the child's half, which would hide its exit.
        drop(command);
        Ok((self.adopt(ours).await?, child))
    }

    /// The channel to the process that started this one with [`spawn`](super::spawn). Standard input
    /// becomes `/dev/null`.
    ///
    /// # Errors
    /// [`Error::Invalid`] if there is no such parent, or as for [`adopt`](Self::adopt).
    pub async fn parent<V: OpsVector>(&self) -> Result<End<V>, Error> {
        if !is_child() {
            return Err(Error::Invalid(
                "this process was not started by `process::spawn`, or has already taken its channel",
            ));
        }
        let socket = io::stdin().as_fd().try_clone_to_owned()?;
        let null = Path::new("/dev/null");
        let null = std::fs::File::open(null).map_err(|error| about("open", null, error))?;
        rustix::stdio::dup2_stdin(null).map_err(io::Error::from)?;
        self.adopt(socket.into()).await
    }
}
