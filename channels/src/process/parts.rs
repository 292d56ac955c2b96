//! The descriptors that make a channel, but for its socket.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{EventfdFlags, eventfd};

use super::terms::Peer;
use crate::error::Error;
use crate::ring::mapped::Shape;
use crate::sys::{limits, memfd};

pub(super) struct Parts {
    pub(super) memory: OwnedFd,
    pub(super) shape: Shape,
    /// The doorbell of the side that made the channel, and that of the other.
    bells: Option<[OwnedFd; 2]>,
}

/// The eventfds by which a thread is woken without the background one.
pub(super) struct Bells {
    pub(super) ours: OwnedFd,
    pub(super) theirs: OwnedFd,
}

impl Parts {
    pub(super) fn new(shape: Shape, copies: bool) -> io::Result<Self> {
        let memory = memfd::sparse(shape.len())?;
        memfd::commit(&memory, 0, shape.fixed_len())?;
        let bell = || eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        // An untrusted peer could make a shared eventfd block its writer.
        Ok(Self { memory, shape, bells: if copies { None } else { Some([bell()?, bell()?]) } })
    }

    /// How many descriptors they are.
    pub(super) fn count(copies: bool) -> usize {
        if copies { 1 } else { 3 }
    }

    /// Takes them in the order of [`descriptors`](Self::descriptors).
    pub(super) fn receive(shape: Shape, copies: bool, mut from: impl Iterator<Item = OwnedFd>) -> Result<Self, Error> {
        let mut next = || from.next().ok_or(Error::Protocol("the peer sent no memory"));
        Ok(Self { memory: next()?, shape, bells: if copies { None } else { Some([next()?, next()?]) } })
    }

    pub(super) fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        [&self.memory].into_iter().chain(self.bells.iter().flatten()).map(AsFd::as_fd).collect()
    }

    pub(super) fn try_clone(&self) -> io::Result<Self> {
        let bells = match &self.bells {
            Some([first, second]) => Some([first.try_clone()?, second.try_clone()?]),
            None => None,
        };
        Ok(Self { memory: self.memory.try_clone()?, shape: self.shape, bells })
    }

    pub(super) fn without_bells(self) -> Self {
        Self { bells: None, ..self }
    }

    /// The bells only save time, so a process that is short of descriptors does without, if its peer can tell.
    pub(super) fn into_bells(self, is_maker: bool, peer: &Peer) -> Option<Bells> {
        let [first, second] = self.bells?;
        if peer.is_extended && limits::uses_descriptors(2) {
            return None;
        }
        Some(if is_maker { Bells { ours: first, theirs: second } } else { Bells { ours: second, theirs: first } })
    }
}
