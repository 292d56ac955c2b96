//! The macros of `udi-channels`, which re-exports them. Their output refers to that crate.

mod meta;
mod types;
mod wire;

use proc_macro::TokenStream;

/// Declares a protocol. `docs/metalanguages.md` has examples of everything here.
///
/// # Short form
/// On a trait `Store`, each method is an op: one way if it has no return type, and otherwise a
/// request. `Result<T, E>` makes `E` its exception. It generates:
///
/// | Item | What it is |
/// |---|---|
/// | `Store`, `StoreServer` | the two sides, as in `channel::<Store>()` |
/// | `StoreSender` | the client's methods |
/// | `StoreHandler`, `AsyncStoreHandler` | what a server implements: one or the other |
/// | `StoreCall` | one received call, for `End::recv` |
/// | `StorePutReply` | the duty to answer `put` |
///
/// `#[op(…)]` on a method takes `context` (its handler gets the `Context`), `later` (it gets that
/// and the reply, and returns nothing) and `abortable`.
///
/// # Long form
/// On a module, each trait marked `#[ops(NUMBER, peer = Other, …)]` is the vector of ops that one
/// side receives. Further words are `initiator`, `bind`, `external`, `internal` and `single`.
/// A first parameter named `cb` is the op's control block. `#[op(…)]` takes:
///
/// | Argument | Meaning |
/// |---|---|
/// | a number, first | the `vec_idx`, checked against the op's place |
/// | `category = req` | or `ack`, `nak`, `ind`, `res`, `rdy`; by default the name's suffix |
/// | `completion = name`, `exception = name` | the replies, in the peer's vector |
/// | `abortable`, `recoverable`, `state_change` | UDI's flags |
/// | `preserve(never)`, `preserve(field & MASK == VALUE)` | when the control block's buffers keep their contents |
///
/// A vector `Provider` generates the type `Provider`, and `ProviderSender`, `ProviderHandler`,
/// `AsyncProviderHandler` and `ProviderCall`. A request `xfer_req` generates `XferReply`, and its
/// reply `xfer_ack` the struct `XferAck`. Handlers that are left out refuse their op.
///
/// # Both forms
/// `#[metalanguage(name = "…", first_vec_idx = 0, rank = function)]` sets the tables' other members.
/// `#[udi(as = Type)]` on a parameter picks a layout from `wire::repr`. An op whose last parameter is
/// `&[u8]` also gets a method `…_with(…, len, fill)`, which builds those bytes in the slot.
#[proc_macro_attribute]
pub fn metalanguage(arguments: TokenStream, item: TokenStream) -> TokenStream {
    meta::expand(arguments.into(), item.into()).unwrap_or_else(syn::Error::into_compile_error).into()
}

/// Lets a struct or an enum be a field or an argument.
///
/// | Type | Layout |
/// |---|---|
/// | struct | a C struct of its fields |
/// | struct with one unnamed field | that field's |
/// | fieldless enum | its integer `repr`, or `u32`; other values are refused |
/// | enum with fields | a `u8`, then a pointer for each variant that has fields |
///
/// A struct may have one lifetime, for fields that borrow the slot. It then gets a twin named
/// `…Owned`, which futures and async handlers get, and whose `view()` can be sent again.
///
/// | Attribute | Meaning |
/// |---|---|
/// | `#[udi(control_block = NUMBER)]` | the struct can be an op's `cb` |
/// | `#[udi(flatten)]` | its fields join those around it, as UDI embeds a struct |
/// | `#[udi(names(A, B))]`, `#[udi(flags(A, B))]` | traces show these constants of a one-field struct |
/// | `#[udi(as = Type)]`, on a field | a layout from `wire::repr` |
#[proc_macro_derive(Wire, attributes(udi))]
pub fn derive_wire(item: TokenStream) -> TokenStream {
    syn::parse(item).and_then(|item| wire::expand(&item)).unwrap_or_else(syn::Error::into_compile_error).into()
}
