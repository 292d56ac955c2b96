//! The rules that a declaration must keep.

use syn::{Error, Ident};

use super::model::{ABORTABLE, Kind, Meta, Op, Preserve, RECOVERABLE, Vector};

const INITIATOR: u8 = 1;
/// `bind`, `external` and `internal`.
const SHARED: u8 = 14;
const MAX_PARAMS: usize = 16;

fn ensure(holds: bool, at: &Ident, message: &str) -> syn::Result<()> {
    if holds { Ok(()) } else { Err(Error::new(at.span(), message)) }
}

pub(super) fn check(meta: &Meta) -> syn::Result<()> {
    for (index, vector) in meta.vectors.iter().enumerate() {
        let (name, peer) = (&vector.name, meta.peer(vector));
        ensure(
            meta.vectors[..index].iter().all(|other| other.number != vector.number),
            name,
            "another vector has this number",
        )?;
        ensure(
            peer.name == vector.peer && peer.name != *name,
            &vector.peer,
            "`peer` must name another `#[ops]` trait of this module",
        )?;
        ensure(peer.peer == *name, &vector.peer, "that vector must name this one as its `peer` too")?;
        ensure(
            (vector.relationship ^ peer.relationship) & INITIATOR != 0,
            name,
            "mark exactly one vector of a pair `initiator`",
        )?;
        ensure(
            (vector.relationship ^ peer.relationship) & SHARED == 0,
            name,
            "a pair must agree on `bind`, `external` and `internal`",
        )?;
        ensure(
            vector.ops.iter().filter(|op| op.condition.is_none()).count() <= 255,
            name,
            "a vector holds at most 255 ops",
        )?;
    }
    meta.vectors.iter().try_for_each(|vector| {
        vector.ops.iter().enumerate().try_for_each(|(index, op)| check_op(meta, vector, index, op))
    })
}

fn check_op(meta: &Meta, vector: &Vector, index: usize, op: &Op) -> syn::Result<()> {
    let (name, peer, kind) = (&op.name, meta.peer(vector), meta.kind(vector, op));
    ensure(vector.ops[..index].iter().all(|other| other.name != *name), name, "this op is declared twice")?;
    ensure(name != "channel_event", name, "`channel_event` is the handler for `vec_idx` 0; choose another name")?;
    ensure(op.params.len() <= MAX_PARAMS, name, "an op takes at most 16 parameters; group some in a struct")?;
    for (index, param) in op.params.iter().enumerate() {
        ensure(
            param.name != "reply" || kind != Kind::Request,
            &param.name,
            "`reply` names the request's answer; choose another name",
        )?;
        ensure(
            param.name != "cb" || index == 0 || vector.is_short,
            &param.name,
            "the control block must be the first parameter",
        )?;
    }
    for link in [&op.completion, &op.exception] {
        let Some(target) = link else { continue };
        let Some(reply) = meta.link(vector, link) else {
            return ensure(
                false,
                target,
                &format!("`{}` has no op of this name, and a reply goes to the peer", peer.name),
            );
        };
        ensure(
            kind != Kind::Request || meta.kind(peer, reply) == Kind::Reply,
            target,
            "a reply cannot itself be a request",
        )?;
    }
    ensure(
        op.exception.is_none() || kind == Kind::Request,
        name,
        "an op with an `exception` needs a `completion` too",
    )?;
    ensure(
        op.exception.is_none() || op.exception != op.completion,
        name,
        "the exception must be another op than the completion",
    )?;
    ensure(
        op.flags & (ABORTABLE | RECOVERABLE) == 0 || kind == Kind::Request,
        name,
        "only a request, which is answered, can be aborted or recovered",
    )?;
    ensure(!op.is_idempotent || kind == Kind::Request, name, "only a request, which is answered, is ever sent again")?;
    ensure(
        op.has_cb || matches!(op.preserve, Preserve::Always),
        name,
        "`preserve` is about the control block; add a first parameter `cb`",
    )?;
    if op.flags & RECOVERABLE != 0 {
        let (ack, nak) = meta.answers(vector, op);
        let recovery = nak.unwrap_or(ack);
        ensure(
            op.has_cb && recovery.has_cb,
            name,
            "a recoverable request and its answer need a control block, which is what comes back",
        )?;
        let has_status = recovery.params.iter().any(|param| param.declared.is_named("Status"));
        ensure(has_status, &recovery.name, "this op reports a recovery, so it needs a `Status` argument")?;
    }
    Ok(())
}
