//! A GIO provider whose device is the file that its [`Keeper`] holds: an image, or memory.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use rustix::fs::{self, FallocateFlags, fallocate};
use rustix::io::Errno;
use udi_channels::{Context, Local, LooseEnd, Status};
use udi_metalangs::agent::{Child, Driver, Failure};
use udi_metalangs::gio::{self, BindCb, BindReply, Op, UnbindReply, XferCb, XferConstraints, XferReply};

use crate::block::{self, Extent, Run};
use crate::keeper::Keeper;
use crate::service::warn;

/// The disk. It caches nothing, so its death loses no write that it has answered.
#[derive(Default)]
pub struct FileDisk {
    file: Option<File>,
    size: u64,
    /// The kernel reports a failure to write back only once, and the data is lost for good.
    flush_failure: Option<Status>,
    /// The kind of the last error that was printed.
    last_error: Option<ErrorKind>,
}

impl FileDisk {
    fn transfer(&mut self, cb: &mut XferCb) -> Result<(), Status> {
        if cb.op != block::FLUSH {
            return self.carry_out(cb);
        }
        if self.flush_failure.is_none() {
            self.flush_failure = self.carry_out(cb).err();
        }
        self.flush_failure.map_or(Ok(()), Err)
    }

    fn carry_out(&mut self, cb: &mut XferCb) -> Result<(), Status> {
        let file = self.file.as_ref().ok_or(Status::INVALID_STATE)?;
        let done = match (cb.op, Extent::of(cb)) {
            (block::FLUSH, _) => file.sync_data(),
            (_, None) => return Err(Status::NOT_UNDERSTOOD),
            (_, Some(extent)) if !extent.fits(self.size) => return Err(Status::MISTAKEN_IDENTITY),
            (Op::READ, Some(extent)) => file.read_exact_at(&mut cb.data_buf, extent.offset),
            (Op::WRITE, Some(extent)) => file.write_all_at(&cb.data_buf, extent.offset),
            (block::DISCARD, Some(extent)) => zero(file, extent, FallocateFlags::PUNCH_HOLE),
            (block::ZERO, Some(extent)) => zero(file, extent, FallocateFlags::ZERO_RANGE),
            (block::MAP, Some(extent)) => map(file, extent, &mut cb.data_buf),
            _ => return Err(Status::NOT_SUPPORTED),
        };
        done.map_err(|error| self.report(&error))
    }

    /// A client learns only a status, so the operator is told the cause: once, however often it repeats.
    fn report(&mut self, error: &io::Error) -> Status {
        let kind = error.kind();
        if self.last_error.replace(kind) != Some(kind) {
            let hint = if kind == ErrorKind::FileTooLarge { "; see `ulimit -f` (SIGXFSZ)" } else { "" };
            warn(format_args!("the disk's file failed: {error}{hint}"));
        }
        match kind {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => block::NO_SPACE,
            _ => Status::HW_PROBLEM,
        }
    }
}

/// Zeroes an extent with `fallocate`, or by writing where the file or the alignment rules that out.
fn zero(file: &File, Extent { offset, len }: Extent, how: FallocateFlags) -> io::Result<()> {
    const STEP: usize = 1 << 20;
    match fallocate(file, how | FallocateFlags::KEEP_SIZE, offset, len) {
        Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS) => {
            let zeros = vec![0; len.min(STEP as u64) as usize];
            let write = |done: u64| file.write_all_at(&zeros[..(len - done).min(STEP as u64) as usize], offset + done);
            (0..len).step_by(STEP).try_for_each(write)
        }
        done => Ok(done?),
    }
}

/// Carries out [`block::MAP`].
fn map(file: &File, Extent { mut offset, len }: Extent, buffer: &mut [u8]) -> io::Result<()> {
    let end = offset + len;
    buffer.fill(0);
    for record in buffer.as_chunks_mut().0 {
        if offset == end {
            break;
        }
        let run = run_at(file, offset)?;
        let len = run.len.min(end - offset);
        *record = Run { len, ..run }.to_bytes();
        offset += len;
    }
    Ok(())
}

/// The run that starts at `offset`. It moves the file's position, which no transfer uses.
fn run_at(file: &File, offset: u64) -> io::Result<Run> {
    const UNKNOWN: Run = Run { len: u64::MAX, is_hole: false };
    let (end, is_hole) = match fs::seek(file, fs::SeekFrom::Data(offset)) {
        Ok(data) if data > offset => (data, true),
        Ok(_) => (fs::seek(file, fs::SeekFrom::Hole(offset))?, false),
        // No data follows.
        Err(Errno::NXIO) => (fs::seek(file, fs::SeekFrom::End(0))?, true),
        // A block device, for one, knows no holes.
        Err(Errno::INVAL | Errno::OPNOTSUPP) => return Ok(UNKNOWN),
        Err(error) => return Err(error.into()),
    };
    // If the file has been cut short, a read there should fail rather than be taken for zeros.
    Ok(if end > offset { Run { len: end - offset, is_hole } } else { UNKNOWN })
}

impl Driver for FileDisk {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let mut file = Keeper::borrow(parent).await?;
        // A block device's metadata gives no length.
        let size = file.seek(SeekFrom::End(0))?;
        this.with(|disk| *disk = Self { file: Some(file), size, ..*disk });
        Ok(())
    }

    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(|| Child::new(0).with("class", "disk"))
    }

    fn attach(&mut self, this: &Local<Self>, _child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        this.serve(child.typed::<gio::Provider>()?);
        Ok(())
    }
}

impl gio::ProviderHandler for FileDisk {
    fn bind_req(&mut self, _: &mut Context<Self, gio::Provider>, _cb: BindCb, reply: BindReply) {
        let xfer_constraints = XferConstraints { granularity: 1, ..XferConstraints::default() };
        reply.bind_ack(BindCb { xfer_constraints }, self.size, Status::OK);
    }

    fn unbind_req(&mut self, _: &mut Context<Self, gio::Provider>, cb: BindCb, reply: UnbindReply) {
        reply.unbind_ack(cb);
    }

    fn xfer_req(&mut self, _: &mut Context<Self, gio::Provider>, mut cb: XferCb, reply: XferReply) {
        match self.transfer(&mut cb) {
            Ok(()) => reply.xfer_ack(cb),
            Err(status) => reply.xfer_nak(cb, status),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flush_that_has_failed_keeps_failing() {
        let mut disk = FileDisk::default();
        let mut flush = |file: File| {
            disk.file = Some(file);
            disk.transfer(&mut XferCb { op: block::FLUSH, ..XferCb::default() })
        };
        let memory = || File::from(rustix::fs::memfd_create("disk", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
        let pipe = File::from(std::os::fd::OwnedFd::from(io::pipe().unwrap().1));
        assert_eq!(flush(memory()), Ok(()));
        assert_eq!(flush(pipe), Err(Status::HW_PROBLEM));
        assert_eq!(flush(memory()), Err(Status::HW_PROBLEM));
    }
}
