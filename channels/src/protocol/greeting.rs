//! An end's type, and the hello by which it is checked against the peer's.

use udi_core::frame::{FrameError, Kind};
use udi_core::handshake::{Hello, Mismatch};
use udi_core::template::MetaInfo;

use crate::error::Error;

/// In a hello's flags: the sender knows the extensions to format version 1. They hold if both do.
pub(crate) const EXTENDED: u8 = 2;
/// And that its sender is a server which takes no more clients at present.
pub(crate) const FULL: u8 = 4;

/// A client that went on would think that it was connected, and lose its one-way calls.
pub(crate) fn check_room(theirs: &Hello) -> Result<(), Error> {
    if theirs.flags & FULL != 0 { Err(Error::Unavailable("it is at its limit of clients".into())) } else { Ok(()) }
}

/// The ops vector that an end receives.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schema {
    pub(crate) meta: &'static MetaInfo,
    pub(crate) ops_num: u8,
}

/// The format that rkyv's cargo features have chosen, as the hello states it.
#[cfg(feature = "rkyv")]
fn rkyv_format() -> u8 {
    let one = rkyv::Archived::<u16>::from_native(1);
    let is_big_endian = rkyv::to_bytes::<rkyv::rancor::Failure>(&one).is_ok_and(|bytes| bytes[0] == 0);
    let is_unaligned = align_of::<rkyv::Archived<u32>>() == 1;
    size_of::<rkyv::Archived<usize>>() as u8 | u8::from(is_big_endian) << 4 | u8::from(is_unaligned) << 5
}

#[cfg(not(feature = "rkyv"))]
fn rkyv_format() -> u8 {
    0
}

/// Checks that the senders of two hellos can talk, and says what differs if they cannot.
pub(crate) fn check_hellos(ours: &Hello, theirs: &Hello, meta: &MetaInfo) -> Result<(), Error> {
    ours.check(theirs, meta).map_err(|mismatch| {
        let detail = matches!(mismatch, Mismatch::Op(_)).then(|| ours.difference(theirs, meta)).flatten();
        Error::mismatch(mismatch, detail)
    })
}

impl Schema {
    /// The schema of the other end.
    pub(crate) fn peer(self) -> Result<Self, Error> {
        Ok(Self { meta: self.meta, ops_num: self.meta.vector(self.ops_num)?.peer_ops_num })
    }

    pub(crate) fn hello(self) -> Result<Hello, Error> {
        let mut hello = Hello::new(self.meta, self.ops_num)?;
        hello.rkyv_format = rkyv_format();
        Ok(hello)
    }

    /// Checks that an end of this type can talk to the sender of `hello`.
    pub(crate) fn check(self, hello: &Hello) -> Result<(), Error> {
        check_hellos(&self.hello()?, hello, self.meta)
    }

    /// Checks that an end of type `other` can be used as this one. The same ops in other tables will do.
    pub(crate) fn check_same(self, other: Self) -> Result<(), Error> {
        if std::ptr::eq(self.meta, other.meta) && self.ops_num == other.ops_num {
            return Ok(());
        }
        self.check(&other.peer()?.hello()?)
    }

    /// Whether an end of this type can owe its peer an answer.
    pub(crate) fn receives_requests(self) -> bool {
        self.kinds().any(|kind| kind == Ok(Kind::Request))
    }

    fn kinds(self) -> impl Iterator<Item = Result<Kind, FrameError>> {
        (self.meta.first_vec_idx..=u8::MAX).take(self.op_count()).map(move |op| self.meta.kind(self.ops_num, op))
    }

    fn op_count(self) -> usize {
        self.meta.vector(self.ops_num).map_or(0, |vector| vector.op_template_list.len())
    }

    /// Whether the peer can send anything but answers.
    pub(crate) fn takes_calls(self) -> bool {
        self.kinds().any(|kind| kind != Ok(Kind::Reply))
    }
}

/// How far an end has come in meeting its peer.
#[derive(Debug)]
pub(crate) enum Greeting {
    /// The end has no type. It keeps the peer's hello, if that has come.
    Untyped(Option<Vec<u8>>),
    /// It has a type, and the peer's hello is still to come.
    Awaited,
    /// The peer has the very same ops.
    Alike,
    /// The peer's hello has passed. These are one more than the highest `vec_idx` that it receives
    /// and sends, and whether it lacks any op that this end sends.
    Met { receives: usize, sends: usize, is_older: bool },
}

impl Greeting {
    /// Notes that the end has got its type. Gives the peer's hello if that came first.
    pub(crate) fn bind(&mut self) -> Option<Vec<u8>> {
        let Self::Untyped(early) = std::mem::replace(self, Self::Awaited) else { return None };
        early
    }

    /// Takes in the peer's hello, which has been checked against `schema`.
    pub(crate) fn hear(&mut self, schema: Schema, hello: &Hello) -> Result<(), Error> {
        if !self.is_awaited() {
            return Err(Mismatch::Malformed.into());
        }
        *self = Self::met(schema, hello);
        Ok(())
    }

    pub(crate) fn met(schema: Schema, peer: &Hello) -> Self {
        let first = usize::from(schema.meta.first_vec_idx);
        Self::Met {
            receives: first + peer.receives.len(),
            sends: first + peer.sends.len(),
            is_older: schema.peer().is_ok_and(|ours| ours.op_count() > peer.receives.len()),
        }
    }

    pub(crate) fn is_awaited(&self) -> bool {
        matches!(self, Self::Awaited)
    }

    /// One more than the highest `vec_idx` that the peer receives, if it lacks some of ours.
    pub(crate) fn older_peer_ops(&self) -> Option<usize> {
        if let Self::Met { receives, is_older: true, .. } = *self { Some(receives) } else { None }
    }

    /// Whether `vec_idx` is an op that the peer has appended and `schema` lacks.
    pub(crate) fn is_newer_op(&self, schema: Schema, vec_idx: u8) -> bool {
        let is_ours = vec_idx < schema.meta.first_vec_idx || schema.meta.op(schema.ops_num, vec_idx).is_ok();
        !is_ours && matches!(*self, Self::Met { sends, .. } if usize::from(vec_idx) < sends)
    }
}
