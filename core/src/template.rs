//! The tables that describe a metalanguage. `#[metalanguage]` generates them; a program that
//! learns of a metalanguage at run time builds them and leaks them.

use alloc::vec::Vec;
use core::any::Any;

use crate::Abi;
use crate::frame::{FrameError, Kind};
use crate::layout::{Cursor, Element, Extent, Layout};
use crate::wire::{Field, Label};

/// The role of an op in its protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Category {
    /// A request.
    Req = 1,
    /// The normal answer to a request.
    Ack = 2,
    /// The answer to a request that failed.
    Nak = 3,
    /// An indication.
    Ind = 4,
    /// The answer to an indication.
    Res = 5,
    /// An empty control block, handed over as a credit.
    Rdy = 6,
}

/// A typed stub whose type has been erased.
#[derive(Clone, Copy, Debug)]
pub struct Stub(&'static (dyn Any + Send + Sync));

impl Stub {
    /// Wraps a function pointer.
    pub const fn new(stub: &'static (dyn Any + Send + Sync)) -> Self {
        Self(stub)
    }

    /// The function pointer, if it is an `F`.
    pub fn get<F: Any + Copy>(self) -> Option<F> {
        self.0.downcast_ref().copied()
    }
}

/// One op. Start from [`OpTemplate::new`] and set the other members.
#[doc(alias = "udi_mei_op_template_t")]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct OpTemplate {
    /// The op's name on the wire.
    pub op_name: &'static str,
    /// Its role.
    pub op_category: Category,
    /// Any of [`ABORTABLE`](Self::ABORTABLE), [`RECOVERABLE`](Self::RECOVERABLE) and
    /// [`STATE_CHANGE`](Self::STATE_CHANGE).
    pub op_flags: u8,
    /// The group of its control block.
    pub meta_cb_num: u8,
    /// The vector of the normal reply, or 0 if there is none.
    pub completion_ops_num: u8,
    /// The normal reply's index in that vector.
    pub completion_vec_idx: u8,
    /// The vector of the failure reply, or 0 if there is none.
    pub exception_ops_num: u8,
    /// The failure reply's index in that vector.
    pub exception_vec_idx: u8,
    /// Makes the handler's call from the sender's own values. A reply has none.
    pub direct_stub: Option<Stub>,
    /// Makes the handler's call from a frame. A reply has none.
    pub backend_stub: Option<Stub>,
    /// The control block, after its generic part.
    pub visible_layout: Layout<'static>,
    /// The arguments.
    pub marshal_layout: Layout<'static>,
    /// Whether a request does no harm if it runs twice. It is no part of the fingerprint.
    pub is_idempotent: bool,
    parameters: &'static [Field],
    /// The op that its user has declared: a short form's replies belong to their request.
    declared_as: &'static str,
}

impl OpTemplate {
    /// The sender may ask for the request to be given up.
    pub const ABORTABLE: u8 = 1;
    /// If the receiver dies, the request comes back with `TERMINATED`.
    pub const RECOVERABLE: u8 = 2;
    /// The op changes the protocol's state. This is for information only.
    pub const STATE_CHANGE: u8 = 4;

    /// An op with no flags, replies or stubs, whose control block is of group 1.
    pub const fn new(
        name: &'static str,
        category: Category,
        visible: Layout<'static>,
        marshal: Layout<'static>,
    ) -> Self {
        Self {
            op_name: name,
            op_category: category,
            op_flags: 0,
            meta_cb_num: 1,
            completion_ops_num: 0,
            completion_vec_idx: 0,
            exception_ops_num: 0,
            exception_vec_idx: 0,
            direct_stub: None,
            backend_stub: None,
            visible_layout: visible,
            marshal_layout: marshal,
            is_idempotent: false,
            parameters: &[],
            declared_as: "",
        }
    }

    #[doc(hidden)]
    pub const fn labelled(self, declared_as: &'static str, parameters: &'static [Field]) -> Self {
        Self { parameters, declared_as, ..self }
    }

    /// The name that its user knows it by.
    #[doc(hidden)]
    pub fn declared_name(&self) -> &'static str {
        if self.declared_as.is_empty() { self.op_name } else { self.declared_as }
    }

    /// A label for each visible field and then each argument.
    pub(crate) fn labels(&self) -> Vec<Label> {
        Field::labels(self.parameters)
    }

    /// The extent of a frame without its inline objects.
    pub const fn extent(&self, abi: Abi) -> Extent {
        Cursor::after_header(abi).skip(self.visible_layout, abi).skip(self.marshal_layout, abi).finish()
    }

    /// Each visible field and then each argument, with its offset in a frame.
    pub fn fields(&self, abi: Abi) -> impl Iterator<Item = (Element<'static>, usize)> + use<> {
        let start = Cursor::after_header(abi);
        let args = start.skip(self.visible_layout, abi);
        self.visible_layout.placed(start, abi).chain(self.marshal_layout.placed(args, abi))
    }

    /// The index in [`fields`](Self::fields) of the field that a preserve rule selects.
    pub(crate) fn selected(&self, selector: u8) -> Option<usize> {
        self.fields(Abi::HOST).position(|(field, at)| at == selector.into() && field.code().width().is_some())
    }

    /// The visible layout as a C table for `abi` has it. Only buffer selectors differ.
    pub fn visible_layout_for(&self, abi: Abi) -> Vec<u8> {
        let mut bytes = self.visible_layout.as_bytes().to_vec();
        let mut at = 0;
        for element in self.visible_layout.elements() {
            let field = element.preserve().and_then(|rule| self.selected(rule.selector));
            if let Some((_, offset)) = field.and_then(|field| self.fields(abi).nth(field)) {
                bytes[at + 1] = offset as u8;
            }
            at += element.len();
        }
        bytes
    }
}

/// The ops that one end of a channel receives.
#[doc(alias = "udi_mei_ops_vec_template_t")]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct OpsVecTemplate {
    /// The vector's name.
    pub name: &'static str,
    /// Its number in the metalanguage, from 1.
    pub meta_ops_num: u8,
    /// The number of the vector at the other end.
    pub peer_ops_num: u8,
    /// Any of [`INITIATOR`](Self::INITIATOR) and the constants after it.
    pub relationship: u8,
    /// The ops, in the order of their `vec_idx`.
    pub op_template_list: &'static [OpTemplate],
}

impl OpsVecTemplate {
    /// This end speaks first.
    pub const INITIATOR: u8 = 1;
    /// The vector is for bind channels, not spawned ones.
    pub const BIND: u8 = 2;
    /// The vector is usable between drivers.
    pub const EXTERNAL: u8 = 4;
    /// The vector is usable between regions of one driver.
    pub const INTERNAL: u8 = 8;
    /// There is one binding at a time.
    pub const SINGLE: u8 = 16;

    /// Vector number `num`, which talks to vector number `peer`.
    pub const fn new(name: &'static str, num: u8, peer: u8, relationship: u8, ops: &'static [OpTemplate]) -> Self {
        Self { name, meta_ops_num: num, peer_ops_num: peer, relationship, op_template_list: ops }
    }
}

/// Scores a driver by the set of enumeration attributes that it matches, one bit each.
pub type EnumerationRank = fn(attributes: u32) -> u8;

/// A whole metalanguage.
#[doc(alias = "udi_mei_init_t")]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MetaInfo {
    /// The metalanguage's name.
    pub name: &'static str,
    /// The `vec_idx` of each vector's first op: 1, since 0 is the channel event, but 0 in
    /// management.
    pub first_vec_idx: u8,
    /// The vectors.
    pub ops_vec_template_list: &'static [OpsVecTemplate],
    /// Ranks candidate drivers. By default, the one that matches more attributes wins.
    pub mei_enumeration_rank: EnumerationRank,
}

impl MetaInfo {
    /// A metalanguage whose ops are numbered from `first_vec_idx`.
    pub const fn new(name: &'static str, first_vec_idx: u8, vectors: &'static [OpsVecTemplate]) -> Self {
        Self {
            name,
            first_vec_idx,
            ops_vec_template_list: vectors,
            mei_enumeration_rank: |bits| bits.count_ones() as u8,
        }
    }

    /// Looks up a vector.
    ///
    /// # Errors
    /// [`FrameError::UnknownVector`].
    pub fn vector(&self, ops_num: u8) -> Result<&'static OpsVecTemplate, FrameError> {
        self.ops_vec_template_list.iter().find(|v| v.meta_ops_num == ops_num).ok_or(FrameError::UnknownVector(ops_num))
    }

    /// Looks up an op.
    ///
    /// # Errors
    /// [`FrameError::UnknownVector`] or [`FrameError::UnknownOp`].
    pub fn op(&self, ops_num: u8, vec_idx: u8) -> Result<&'static OpTemplate, FrameError> {
        let ops = self.vector(ops_num)?.op_template_list;
        vec_idx
            .checked_sub(self.first_vec_idx)
            .and_then(|i| ops.get(usize::from(i)))
            .ok_or(FrameError::UnknownOp(vec_idx))
    }

    /// How an op travels. It is a request if it has a completion that is not a credit
    /// ([`Category::Rdy`]), a reply if such a request names it, and otherwise one way.
    ///
    /// # Errors
    /// As for [`op`](Self::op).
    pub fn kind(&self, ops_num: u8, vec_idx: u8) -> Result<Kind, FrameError> {
        let is_request = |op: &OpTemplate| {
            self.op(op.completion_ops_num, op.completion_vec_idx).is_ok_and(|reply| reply.op_category != Category::Rdy)
        };
        if is_request(self.op(ops_num, vec_idx)?) {
            return Ok(Kind::Request);
        }
        let answers = |op: &OpTemplate| {
            [(op.completion_ops_num, op.completion_vec_idx), (op.exception_ops_num, op.exception_vec_idx)]
                .contains(&(ops_num, vec_idx))
        };
        let sent = self.vector(self.vector(ops_num)?.peer_ops_num)?.op_template_list;
        Ok(if sent.iter().any(|op| answers(op) && is_request(op)) { Kind::Reply } else { Kind::OneWay })
    }
}
