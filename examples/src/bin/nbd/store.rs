//! The file behind the disk: memory, or an image that no other program writes.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{MemfdFlags, memfd_create};
use udi_metalangs::agent::Failure;

// With a read lock on one of these bytes, qemu says what it does with an image, or what nobody else may.
const READS: libc::off_t = 100;
const WRITES: libc::off_t = 101;
const BARS_READERS: libc::off_t = 200;
const BARS_WRITERS: libc::off_t = 201;

pub(crate) fn open_memory(size: u64) -> Result<File, Failure> {
    let file = File::from(memfd_create("ram-disk", MemfdFlags::CLOEXEC)?);
    file.set_len(size)?;
    Ok(file)
}

pub(crate) fn open_image(path: &Path, is_read_only: bool) -> Result<File, Failure> {
    let mut file = File::options().read(true).write(!is_read_only).open(path)?;
    if file.metadata()?.is_dir() {
        return Err(io::Error::from(ErrorKind::IsADirectory).into());
    }
    if file.seek(SeekFrom::End(0))? == 0 {
        return Err("it is empty".into());
    }
    // A file system without locks is no reason to refuse.
    let locked = if is_read_only { file.try_lock_shared() } else { file.try_lock() };
    let is_in_use = matches!(locked, Err(TryLockError::WouldBlock))
        || lock_like_qemu(&file, is_read_only).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    if is_in_use {
        return Err("another program has locked it".into());
    }
    Ok(file)
}

/// qemu's locks are on ranges, which `flock` does not see. Locking comes before looking, so that two
/// programs that start together cannot both miss the other.
fn lock_like_qemu(file: &File, is_read_only: bool) -> io::Result<()> {
    for byte in [if is_read_only { READS } else { WRITES }, BARS_WRITERS] {
        range_lock(file, libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1)?;
    }
    // Each is a start and a length. A length of 0 is the whole file.
    let must_be_free: &[_] = if is_read_only { &[(WRITES, 1), (BARS_READERS, 1)] } else { &[(0, 0)] };
    for &(start, len) in must_be_free {
        if range_lock(file, libc::F_OFD_GETLK, libc::F_WRLCK, start, len)? != libc::F_UNLCK {
            return Err(ErrorKind::WouldBlock.into());
        }
    }
    Ok(())
}

/// Sets a lock that lasts as long as the open file, or asks what kind stands in its way.
#[allow(unsafe_code, reason = "rustix has only the locks that end when any copy of the descriptor is closed")]
fn range_lock(file: &File, command: i32, kind: i32, start: libc::off_t, len: libc::off_t) -> io::Result<i32> {
    // SAFETY: a `flock` holds only numbers. Zeros also say that `start` counts from the file's start.
    let mut lock = libc::flock { l_type: kind as _, l_start: start, l_len: len, ..unsafe { std::mem::zeroed() } };
    // SAFETY: both commands take a pointer to one `flock`, and do not keep it.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(lock.l_type.into())
}
