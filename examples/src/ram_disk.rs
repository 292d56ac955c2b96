//! A GIO provider whose device is a vector of bytes.

use udi_channels::{Context, Local, LooseEnd, Status};
use udi_metalangs::agent::{Child, Driver, Failure};
use udi_metalangs::gio::{self, BindCb, BindReply, Op, UnbindReply, XferCb, XferConstraints, XferReply};

/// The disk.
pub struct RamDisk(Vec<u8>);

impl RamDisk {
    /// A disk of `size` zeros.
    ///
    /// # Errors
    /// There is not that much memory.
    pub fn new(size: u64) -> Result<Self, Failure> {
        let size = usize::try_from(size)?;
        // Asked for first, since `vec!` would abort. `vec!` then gets its zeros without writing them.
        Vec::<u8>::new().try_reserve_exact(size)?;
        Ok(Self(vec![0; size]))
    }

    /// What a disk reports as its one child.
    pub fn child() -> Child {
        Child::new(0).with("class", "disk")
    }

    fn transfer(&mut self, cb: &mut XferCb) -> Result<(), Status> {
        let offset = cb.offset().and_then(|offset| usize::try_from(offset).ok()).ok_or(Status::NOT_UNDERSTOOD)?;
        let bytes = self
            .0
            .get_mut(offset..)
            .and_then(|rest| rest.get_mut(..cb.data_buf.len()))
            .ok_or(Status::MISTAKEN_IDENTITY)?;
        match cb.op {
            Op::READ => cb.data_buf.copy_from_slice(bytes),
            Op::WRITE => bytes.copy_from_slice(&cb.data_buf),
            _ => return Err(Status::NOT_SUPPORTED),
        }
        Ok(())
    }
}

impl Driver for RamDisk {
    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(Self::child)
    }

    fn attach(&mut self, this: &Local<Self>, _child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        this.serve(child.typed::<gio::Provider>()?);
        Ok(())
    }
}

impl gio::ProviderHandler for RamDisk {
    fn bind_req(&mut self, _: &mut Context<Self, gio::Provider>, _cb: BindCb, reply: BindReply) {
        let xfer_constraints = XferConstraints { granularity: 1, ..XferConstraints::default() };
        reply.bind_ack(BindCb { xfer_constraints }, self.0.len() as u64, Status::OK);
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
