//! The metalanguage of a stream.

use std::cell::Cell;
use std::marker::PhantomData;

use udi_core::frame::{Header, Kind};
use udi_core::handshake::fingerprint;
use udi_core::layout::LayoutBuf;
use udi_core::template::{Category, MetaInfo, OpTemplate, OpsVecTemplate};
use udi_core::wire::{Field, Wire};

use crate::error::{CallError, Error};
use crate::protocol::Schema;
use crate::sys::OnDrop;
use crate::typed::Op;

const RECEIVER: u8 = 1;
const SENDER: u8 = 2;

/// The op that carries one item.
pub struct Item<T>(PhantomData<T>);
/// The op that ends a stream which is complete.
pub(super) struct Finish;
/// The op that ends it with the user's error.
pub(super) struct Fail<E>(PhantomData<E>);

impl<T: Wire> Op for Item<T> {
    type Args = T;
    const HEADER: Header = Header::new(Kind::OneWay, RECEIVER, 1, 0);
    const HAS_HANDLER: bool = false;
}

impl Op for Finish {
    type Args = ();
    const HEADER: Header = Header::new(Kind::OneWay, RECEIVER, 2, 0);
}

impl<E: Wire> Op for Fail<E> {
    type Args = E;
    const HEADER: Header = Header::new(Kind::OneWay, RECEIVER, 3, 0);
}

/// What a stream's sender can fail with: any `Wire` type, or [`NoException`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the error of a stream",
    note = "if the type is yours, add `#[derive(Wire)]` to it"
)]
pub trait StreamException {
    /// What travels.
    type Value: Wire;
    /// What the receiver gets for any failure.
    type Error: From<Error>;

    /// Makes the receiver's error.
    fn error(value: <Self::Value as Wire>::View<'_>) -> Self::Error;
}

impl<E: Wire> StreamException for E {
    type Value = E;
    type Error = CallError<E::Owned>;

    fn error(value: E::View<'_>) -> Self::Error {
        CallError::Exception(E::own(value))
    }
}

/// Stands for the error of a stream that has none of its user's.
pub enum NoException {}

impl StreamException for NoException {
    type Value = ();
    type Error = Error;

    fn error((): ()) -> Error {
        Error::terminated("the stream's sender failed")
    }
}

/// The tables of a stream of `T` whose error is `E`.
pub(super) struct Tables<T, E>(PhantomData<(T, E)>);

impl<T: Wire, E: Wire> Tables<T, E> {
    const OPS: &'static [OpTemplate] = &[
        op("item", &T::LAYOUT, &[Field { name: "value", label: T::label, is_secret: false, version: None }]),
        op("finish", &LayoutBuf::EMPTY, &[]),
        op("fail", &E::LAYOUT, &[Field { name: "error", label: E::label, is_secret: false, version: None }]),
    ];

    const META: &'static MetaInfo = &MetaInfo::new(
        "stream",
        1,
        &[
            OpsVecTemplate::new("Streaming", RECEIVER, SENDER, 0, Self::OPS),
            OpsVecTemplate::new("StreamSender", SENDER, RECEIVER, OpsVecTemplate::INITIATOR, &[]),
        ],
    );

    /// It is one function, so that both ends get the same tables and need not compare them.
    #[inline(never)]
    pub(super) fn receiver() -> Schema {
        Schema { meta: Self::META, ops_num: RECEIVER }
    }

    pub(super) fn sender() -> Schema {
        Schema { ops_num: SENDER, ..Self::receiver() }
    }
}

const fn op(name: &'static str, layout: &'static LayoutBuf, fields: &'static [Field]) -> OpTemplate {
    OpTemplate::new(name, Category::Ind, udi_core::layout::Layout::EMPTY, layout.layout()).labelled(name, fields)
}

/// What a stream adds to the fingerprint of the op that carries it.
///
/// A stream within a stream's items adds nothing, since its type may be the outer one. It is
/// checked by its own handshake.
pub(super) fn hash(receiver: Schema) -> u64 {
    std::thread_local!(static IS_HASHING: Cell<bool> = const { Cell::new(false) });
    if IS_HASHING.replace(true) {
        return 0;
    }
    let _done = OnDrop(|| IS_HASHING.set(false));
    let ops = receiver.meta.vector(RECEIVER).map_or(&[][..], |vector| vector.op_template_list);
    ops.iter().fold(0, |hash, op| hash ^ fingerprint(op))
}
