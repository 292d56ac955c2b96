//! Memory that another process can map.

use std::io;
use std::os::fd::OwnedFd;
use std::task::Waker;

use rustix::fs::{FallocateFlags, MemfdFlags, SealFlags, fallocate, fcntl_add_seals, memfd_create};

use super::{Mutex, wake};

/// What goes with a pool when it is shared.
pub(crate) struct Shareable {
    pub(crate) file: OwnedFd,
    /// For a pool of another process, the write end of a pipe from each process on the way here.
    /// Each of those takes its buffers back when all copies of its pipe's end have closed, which
    /// the kernel sees to however their holders end.
    pub(crate) liveness_pipes: Vec<OwnedFd>,
    /// Woken when the pool is gone from this process, by the number of the connection that shares it.
    pub(crate) drop_waiters: Mutex<Vec<(u64, Waker)>>,
}

impl Shareable {
    pub(crate) fn new(file: OwnedFd, liveness_pipes: Vec<OwnedFd>) -> Self {
        Self { file, liveness_pipes, drop_waiters: Mutex::default() }
    }
}

impl Drop for Shareable {
    fn drop(&mut self) {
        let waiters = std::mem::take(&mut *self.drop_waiters.lock());
        for (_, waker) in waiters {
            wake(Some(waker));
        }
    }
}

fn memfd() -> io::Result<OwnedFd> {
    Ok(memfd_create("udi", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?)
}

/// A memfd of `len` bytes, all allocated, that can never change size.
pub(crate) fn preallocated(len: usize) -> io::Result<OwnedFd> {
    // Allocating page by page would wake the OOM killer rather than fail.
    let system = rustix::system::sysinfo();
    if len as u64 / u64::from(system.mem_unit.max(1)) > system.totalram as u64 + system.totalswap as u64 {
        return Err(io::ErrorKind::OutOfMemory.into());
    }
    let file = memfd()?;
    rustix::io::retry_on_intr(|| fallocate(&file, FallocateFlags::empty(), 0, len as u64))?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

/// A memfd that holds `bytes`, and can never change.
pub(crate) fn sealed_copy(bytes: &[u8]) -> io::Result<OwnedFd> {
    let mut file = std::fs::File::from(memfd()?);
    io::Write::write_all(&mut file, bytes)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::WRITE | SealFlags::SEAL)?;
    Ok(file.into())
}
