//! Zeroed memory from the heap or a mapping, which rings and buffers divide among themselves.

use std::alloc::{self, Layout};
use std::io;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{AtomicU32, AtomicU64};
#[cfg(udi_linux)]
use crate::error::Error;

/// `len` initialised bytes at `start`, valid until the drop. It never touches them itself.
#[derive(Debug)]
pub(crate) struct Memory {
    start: NonNull<u8>,
    len: usize,
    source: Source,
}

#[derive(Debug)]
enum Source {
    Heap(NonNull<u8>, Layout),
    #[cfg(udi_linux)]
    Mapping,
}

// SAFETY: it only owns the allocation, which any thread may free.
unsafe impl Send for Memory {}
// SAFETY: shared access gives out only raw pointers.
unsafe impl Sync for Memory {}

impl Memory {
    /// Allocates `len` bytes aligned to `align`, a power of two.
    pub(crate) fn heap(len: usize, align: usize) -> io::Result<Self> {
        // Aligning by hand lets the allocator hand out fresh pages without writing to them.
        let layout = Layout::from_size_align(len.saturating_add(align), 1).map_err(|_| io::ErrorKind::OutOfMemory)?;
        // SAFETY: the size is at least `align`, so it is not zero.
        let base = NonNull::new(unsafe { alloc::alloc_zeroed(layout) }).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: the offset is less than `align`, the spare bytes in the allocation.
        let start = unsafe { base.add(base.addr().get().wrapping_neg() & (align - 1)) };
        Ok(Self { start, len, source: Source::Heap(base, layout) })
    }

    /// Maps the first `len` bytes of a memfd, if its seals rule out a later `SIGBUS`.
    ///
    /// A private mapping must also be sealed against writes, so that only this process can change it.
    #[cfg(udi_linux)]
    pub(crate) fn map(file: std::os::fd::BorrowedFd<'_>, len: usize, private: bool) -> Result<Self, Error> {
        use rustix::fs::{SealFlags, fcntl_get_seals, fstat, fstatfs};
        use rustix::mm::{MapFlags, ProtFlags, mmap};

        // Huge pages can be memfds too, but a fault on one may fail.
        const TMPFS_MAGIC: u64 = 0x0102_1994;
        let seals = if private { SealFlags::SHRINK | SealFlags::WRITE } else { SealFlags::SHRINK };
        let sealed = fcntl_get_seals(file).is_ok_and(|found| found.contains(seals));
        if !sealed || !fstatfs(file).is_ok_and(|system| system.f_type as u64 == TMPFS_MAGIC) {
            return Err(Error::Protocol("shared memory is not a sealed memfd"));
        }
        if len == 0 || !fstat(file).is_ok_and(|status| status.st_size as u64 >= len as u64) {
            return Err(Error::Protocol("shared memory is shorter than stated"));
        }
        // On a 32-bit machine the kernel may grant more than a pointer's offset can span.
        isize::try_from(len).map_err(|_| io::Error::from(io::ErrorKind::OutOfMemory))?;
        let flags = if private { MapFlags::PRIVATE } else { MapFlags::SHARED };
        // SAFETY: a new mapping, at an address that the kernel picks, disturbs nothing.
        let start = unsafe { mmap(std::ptr::null_mut(), len, ProtFlags::READ | ProtFlags::WRITE, flags, file, 0) };
        let start =
            NonNull::new(start.map_err(io::Error::from)?.cast()).ok_or(io::Error::from(io::ErrorKind::OutOfMemory))?;
        Ok(Self { start, len, source: Source::Mapping })
    }

    #[cfg(udi_linux)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The address of the `len` bytes at `offset`, if they are all inside.
    pub(crate) fn range(&self, offset: usize, len: usize) -> Option<NonNull<u8>> {
        // SAFETY: the offset was just found to be inside.
        (offset.checked_add(len)? <= self.len).then(|| unsafe { self.start.add(offset) })
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        match self.source {
            // SAFETY: this is the allocation and layout from `heap`.
            Source::Heap(base, layout) => unsafe { alloc::dealloc(base.as_ptr(), layout) },
            #[cfg(udi_linux)]
            // SAFETY: this is the mapping from `map`, and whoever points into it keeps `self` alive.
            Source::Mapping => drop(unsafe { rustix::mm::munmap(self.start.as_ptr().cast(), self.len) }),
        }
    }
}

/// Gives memory to the pages of a shared mapping. Touching them instead could end in `SIGBUS`.
///
/// # Safety
/// `start` is a page's, `len` bytes are mapped there, and nothing relies on what they hold.
#[cfg(udi_linux)]
pub(crate) unsafe fn populate(start: NonNull<u8>, len: usize) -> io::Result<()> {
    // SAFETY: it changes no contents.
    if unsafe { rustix::mm::madvise(start.as_ptr().cast(), len, rustix::mm::Advice::LinuxPopulateWrite) }.is_ok() {
        return Ok(());
    }
    // Linux has had that since 5.14. Any call in which the kernel writes to a page does the same for it.
    for page in (0..len).step_by(rustix::param::page_size()) {
        // SAFETY: it writes one `unsigned`, inside the caller's range. The other pointers may be null.
        if unsafe { libc::syscall(libc::SYS_getcpu, start.as_ptr().add(page), 0usize, 0usize) } != 0 {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
    }
    Ok(())
}

/// Frees the pages of a shared mapping, which then read as zeros in every process.
///
/// # Safety
/// As for [`populate`].
#[cfg(udi_linux)]
pub(crate) unsafe fn discard(start: NonNull<u8>, len: usize) {
    // SAFETY: by the caller's promise. If it fails, the pages only stay.
    let _ = unsafe { rustix::mm::madvise(start.as_ptr().cast(), len, rustix::mm::Advice::LinuxRemove) };
}

/// Copies from memory that another process may be changing. Each word is read once.
///
/// # Safety
/// `from` is aligned to 8 and valid for `to.len()` bytes rounded up to 8. This process accesses
/// those bytes only atomically meanwhile.
pub(crate) unsafe fn copy_out(from: NonNull<u8>, to: &mut [u8]) {
    // SAFETY: by the caller's promise.
    let words: &[std::sync::atomic::AtomicU64] =
        unsafe { std::slice::from_raw_parts(from.as_ptr().cast(), to.len().div_ceil(8)) };
    let (whole, rest) = to.as_chunks_mut();
    for (to, word) in whole.iter_mut().zip(words) {
        *to = word.load(Relaxed).to_ne_bytes();
    }
    if let Some(last) = words.get(whole.len()) {
        rest.copy_from_slice(&last.load(Relaxed).to_ne_bytes()[..rest.len()]);
    }
}

/// Copies into memory that another process may be changing. The last word is filled with zeros.
///
/// # Safety
/// As for [`copy_out`].
pub(crate) unsafe fn copy_in(from: &[u8], to: NonNull<u8>) {
    // SAFETY: by the caller's promise.
    let words: &[std::sync::atomic::AtomicU64] =
        unsafe { std::slice::from_raw_parts(to.as_ptr().cast(), from.len().div_ceil(8)) };
    let (whole, rest) = from.as_chunks();
    for (from, word) in whole.iter().zip(words) {
        word.store(u64::from_ne_bytes(*from), Relaxed);
    }
    if let Some(last) = words.get(whole.len()) {
        let mut bytes = [0; 8];
        bytes[..rest.len()].copy_from_slice(rest);
        last.store(u64::from_ne_bytes(bytes), Relaxed);
    }
}

/// An atomic that lives in a [`Memory`]. Loom's cannot, so under loom it has its own allocation.
#[derive(Debug)]
pub(crate) struct Atom<A> {
    at: NonNull<A>,
    #[cfg(not(loom))]
    _keep: Arc<Memory>,
    #[cfg(loom)]
    _keep: Arc<A>,
}

/// An atomic for which all bit patterns are valid.
pub(crate) trait Word: Default + Send + Sync {}
impl Word for AtomicU32 {}
impl Word for AtomicU64 {}

// SAFETY: it acts as an `Arc<A>`.
unsafe impl<A: Word> Send for Atom<A> {}
// SAFETY: it acts as an `Arc<A>`.
unsafe impl<A: Word> Sync for Atom<A> {}

impl<A: Word> Atom<A> {
    /// # Safety
    /// This process accesses the bytes at `offset` only as an `A`.
    #[cfg(not(loom))]
    pub(crate) unsafe fn new(memory: &Arc<Memory>, offset: usize) -> Self {
        let at = memory.range(offset, size_of::<A>()).map(NonNull::cast::<A>).filter(|at| at.is_aligned());
        Self { at: at.expect("control words lie inside their memory"), _keep: memory.clone() }
    }

    #[cfg(loom)]
    pub(crate) unsafe fn new(_memory: &Arc<Memory>, _offset: usize) -> Self {
        let keep = Arc::new(A::default());
        Self { at: NonNull::from(&*keep), _keep: keep }
    }
}

#[cfg(loom)]
impl<A: Word> Clone for Atom<A> {
    fn clone(&self) -> Self {
        Self { at: self.at, _keep: self._keep.clone() }
    }
}

impl<A: Word> Deref for Atom<A> {
    type Target = A;

    #[inline(always)]
    fn deref(&self) -> &A {
        // SAFETY: aligned, initialised, kept alive by `_keep`, and only ever used as an `A`.
        unsafe { self.at.as_ref() }
    }
}
