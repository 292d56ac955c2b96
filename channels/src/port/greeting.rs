//! Giving a port its type, and checking that against the peer's.

use std::sync::atomic::Ordering::Relaxed;

use udi_core::frame::Kind;
use udi_core::handshake::{Hello, Mismatch};
use udi_core::template::MetaInfo;

use super::{Port, flag};
use crate::Error;
#[cfg(feature = "rkyv")]
use crate::archive::rkyv_format;

#[cfg(not(feature = "rkyv"))]
fn rkyv_format() -> u8 {
    0
}

/// The ops vector that an end receives.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schema {
    pub(crate) meta: &'static MetaInfo,
    pub(crate) ops_num: u8,
}

impl Schema {
    pub(crate) fn of<V: crate::OpsVector>() -> Self {
        Self { meta: V::meta_info(), ops_num: V::OPS_NUM }
    }

    /// The schema of the other end.
    pub(crate) fn peer(self) -> Result<Self, Error> {
        Ok(Self { meta: self.meta, ops_num: self.meta.vector(self.ops_num)?.peer_ops_num })
    }

    pub(crate) fn hello(self) -> Result<Hello, Error> {
        let mut hello = Hello::new(self.meta, self.ops_num)?;
        hello.rkyv_format = rkyv_format();
        Ok(hello)
    }

    /// Whether the peer can send anything but answers.
    pub(crate) fn takes_calls(self) -> bool {
        let ops = self.meta.vector(self.ops_num).map_or(0, |vector| vector.op_template_list.len());
        (self.meta.first_vec_idx..=u8::MAX).take(ops).any(|op| self.meta.kind(self.ops_num, op) != Ok(Kind::Reply))
    }
}

impl Port {
    /// Gives the port a type and introduces it to the peer, or checks the type that it has.
    pub(crate) fn bind(&self, schema: Schema) -> Result<(), Error> {
        if let Some(&bound) = self.side.schema.get() {
            if std::ptr::eq(bound.meta, schema.meta) && bound.ops_num == schema.ops_num {
                return Ok(());
            }
            // The same ops in other tables will do.
            return Ok(schema.hello()?.check(&bound.peer()?.hello()?, schema.meta)?);
        }
        let hello = schema.hello()?.to_bytes();
        let _ = self.side.schema.set(schema);
        self.set(flag::GREETING);
        match self.force_control(Kind::Hello, 0, 0, &hello) {
            // The end of a closed channel is still an end. Its first use reports the cause.
            Err(error) if !self.is_closed() => return Err(error),
            _ => {}
        }
        let early = self.rare.lock().early_hello.take();
        if let Some(hello) = early {
            self.hear_hello(&hello)?;
        }
        self.poke();
        Ok(())
    }

    pub(crate) fn hear_hello(&self, hello: &[u8]) -> Result<(), Error> {
        let Some(&schema) = self.side.schema.get() else {
            self.rare.lock().early_hello = Some(hello.into());
            return Ok(());
        };
        let peer = Hello::parse(hello)?;
        schema.hello()?.check(&peer, schema.meta)?;
        if !self.clear(flag::GREETING) {
            return Err(Mismatch::Malformed.into());
        }
        self.meet(schema, &peer);
        Ok(())
    }

    /// The type of either end, which names the metalanguage.
    pub(crate) fn any_schema(&self) -> Option<&Schema> {
        self.side.schema.get().or(self.peer.schema.get())
    }

    /// Checks the hello of the process that this end was sent to.
    pub(crate) fn check_holder(&self, hello: &[u8]) -> Result<(), Error> {
        let Some(schema) = self.side.schema.get() else { return Ok(()) };
        Ok(schema.peer()?.hello()?.check(&Hello::parse(hello)?, schema.meta)?)
    }

    /// Gives the port its type, and notes which ops a peer whose hello passed the check has.
    pub(crate) fn meet(&self, schema: Schema, peer: &Hello) {
        let _ = self.side.schema.set(schema);
        let first = usize::from(schema.meta.first_vec_idx);
        self.peer_ops.store(first + peer.receives.len(), Relaxed);
        self.peer_sends.store(first + peer.sends.len(), Relaxed);
        let sent = schema.peer().and_then(|peer| Ok(peer.meta.vector(peer.ops_num)?.op_template_list.len()));
        if sent.is_ok_and(|sent| sent > peer.receives.len()) {
            self.set(flag::PEER_OLDER);
        }
    }

    /// Whether `vec_idx` is an op that the peer has appended and this end lacks.
    pub(super) fn peer_may_send(&self, vec_idx: u8) -> bool {
        let is_ours = self.side.schema.get().is_some_and(|schema| {
            vec_idx < schema.meta.first_vec_idx || schema.meta.op(schema.ops_num, vec_idx).is_ok()
        });
        !is_ours && usize::from(vec_idx) < self.peer_sends.load(Relaxed)
    }

    /// The hello that the peer would send through this port, if the port has consumed or never
    /// needed the real one.
    pub(crate) fn hello_for_peer(&self) -> Result<Option<Vec<u8>>, Error> {
        let Some(schema) = self.side.schema.get() else { return Ok(self.rare.lock().early_hello.take()) };
        let mut hello = schema.peer()?.hello()?;
        if self.has(flag::PEER_OLDER) {
            hello.receives.truncate(self.peer_ops.load(Relaxed) - usize::from(schema.meta.first_vec_idx));
        }
        Ok(Some(hello.to_bytes()))
    }
}
