//! Memory that another process can map.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::task::Waker;

use rustix::fs::{
    FallocateFlags, MemfdFlags, SealFlags, SeekFrom, fallocate, fcntl_add_seals, ftruncate, memfd_create, seek,
};
use rustix::io::Errno;

use super::{Mutex, limits, wake};

/// What goes with a pool when it is shared.
pub(crate) struct Shareable {
    pub(crate) file: File,
    /// For a pool of another process, the write end of a pipe from each process on the way here.
    /// Each of those takes its buffers back when all copies of its pipe's end have closed, which
    /// the kernel sees to however their holders end.
    pub(crate) liveness_pipes: Vec<OwnedFd>,
    /// Woken when the pool is gone from this process, by the number of the connection that shares it.
    pub(crate) drop_waiters: Mutex<Vec<(u64, Waker)>>,
}

impl Shareable {
    pub(crate) fn new(file: OwnedFd, liveness_pipes: Vec<OwnedFd>) -> Self {
        Self { file: file.into(), liveness_pipes, drop_waiters: Mutex::default() }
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

/// Checks that a memfd may have `len` bytes. Going beyond the limit would raise `SIGXFSZ`, which kills.
pub(crate) fn check_len(len: usize) -> io::Result<()> {
    let limit = limits::file_size();
    if len as u64 > limit {
        let why = format!("{len} bytes of shared memory are more than RLIMIT_FSIZE (`ulimit -f`) allows: {limit}");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, why));
    }
    Ok(())
}

/// An empty memfd that may grow to `len` bytes.
fn memfd(len: usize) -> io::Result<OwnedFd> {
    check_len(len)?;
    Ok(memfd_create("udi", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?)
}

/// A memfd of `len` bytes that can never change size. No range may be touched before it is committed.
pub(crate) fn sparse(len: usize) -> io::Result<OwnedFd> {
    // Using all of it would wake the OOM killer rather than fail.
    let system = rustix::system::sysinfo();
    if len as u64 / u64::from(system.mem_unit.max(1)) > system.totalram as u64 + system.totalswap as u64 {
        return Err(io::ErrorKind::OutOfMemory.into());
    }
    let file = memfd(len)?;
    rustix::io::retry_on_intr(|| ftruncate(&file, len as u64))?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

/// Gives memory to a range, so that touching it cannot end in `SIGBUS`.
pub(crate) fn commit(file: impl AsFd, offset: usize, len: usize) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| fallocate(&file, FallocateFlags::empty(), offset as u64, len as u64))?)
}

/// Puts new pages in place of a range's, in every mapping. Whatever has pinned the old ones keeps those.
///
/// Says whether it could. If not, nothing may touch the range again.
#[must_use]
pub(crate) fn renew_pages(file: &File, offset: u64, len: u64) -> bool {
    let allocate = |flags| rustix::io::retry_on_intr(|| fallocate(file, flags, offset, len)).is_ok();
    // A page that reaches beyond the range, as a huge one may, is only zeroed and stays where it is.
    let is_hole = || match seek(file, SeekFrom::Data(offset)) {
        Ok(data) => data >= offset + len,
        Err(error) => error == Errno::NXIO,
    };
    allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE) && is_hole() && allocate(FallocateFlags::empty())
}

/// A memfd that holds `bytes`, and can never change.
pub(crate) fn sealed_copy(bytes: &[u8]) -> io::Result<OwnedFd> {
    let mut file = std::fs::File::from(memfd(bytes.len())?);
    io::Write::write_all(&mut file, bytes)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::WRITE | SealFlags::SEAL)?;
    Ok(file.into())
}
