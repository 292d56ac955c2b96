//! The limits that an operator has set on this process. They can change, so each is read anew.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use rustix::process::{Resource, getrlimit};

fn limit(resource: Resource) -> u64 {
    getrlimit(resource).current.unwrap_or(u64::MAX)
}

/// How many descriptors may be open. As many may be in flight on sockets, from all of the user's processes together.
pub(crate) fn descriptors() -> u64 {
    limit(Resource::Nofile)
}

/// Whether half of the descriptors were in use when `new` was opened. The kernel gives out the lowest free number.
pub(crate) fn are_descriptors_scarce(new: BorrowedFd<'_>) -> bool {
    new.as_raw_fd() as u64 >= descriptors() / 2
}

#[allow(unsafe_code)]
fn is_open(number: u64) -> bool {
    // SAFETY: it only asks about a number, which need not be open.
    i32::try_from(number).is_ok_and(|number| unsafe { libc::fcntl(number, libc::F_GETFD) } >= 0)
}

/// Whether about one in `share` of the descriptors are in use, by a sample. Where connections come
/// and go, a new descriptor's number says too little: it fills a hole.
pub(crate) fn uses_descriptors(share: u64) -> bool {
    const SAMPLES: u64 = 32;
    let step = descriptors().div_ceil(SAMPLES);
    let in_use = (0..SAMPLES).filter(|sample| is_open(sample * step + step / 2)).count();
    in_use as u64 * share >= SAMPLES
}

/// Whether `count` more descriptors could be opened now. It opens none, since others may need them meanwhile.
pub(crate) fn has_free_descriptors(count: usize) -> bool {
    // The highest numbers are the last to be given out.
    (0..descriptors()).rev().filter(|number| !is_open(*number)).take(count).count() == count
}

/// Whether the limit on address space leaves room for `len` more bytes.
#[allow(unsafe_code)]
pub(crate) fn has_address_space(len: u64) -> bool {
    if limit(Resource::As) == u64::MAX {
        return true;
    }
    let Ok(len) = usize::try_from(len) else { return false };
    // SAFETY: a new mapping at an address of the kernel's choice, which is removed again untouched.
    unsafe {
        let probe = mmap_anonymous(std::ptr::null_mut(), len, ProtFlags::empty(), MapFlags::PRIVATE);
        probe.and_then(|start| munmap(start, len)).is_ok()
    }
}

/// The longest that a file may be, a memfd too.
pub(crate) fn file_size() -> u64 {
    limit(Resource::Fsize)
}

/// Whether even memory that is never touched has to be mapped sparingly.
pub(crate) fn is_address_space_scarce() -> bool {
    usize::BITS < 64 || limit(Resource::As) != u64::MAX
}

/// Whether an error comes of a lack that may pass.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    use Errno as E;
    matches!(
        Errno::from_io_error(error),
        Some(E::MFILE | E::NFILE | E::TOOMANYREFS | E::NOMEM | E::NOBUFS | E::NOSPC | E::AGAIN)
    )
}
