//! The macros of `udi-channels`, which re-exports them. Their output refers to that crate.

mod advice;
mod checked;
mod meta;
mod options;
mod types;
mod wire;

use proc_macro::TokenStream;

/// Declares a protocol. `docs/metalanguages.md` has examples of everything here.
///
/// # Short form
/// On a trait `Store`, each method is an op: one way if it has no return type, and otherwise a
/// request. `Result<T, E>`, or an alias of one, makes `E` its exception. It generates:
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
/// and the reply, and returns nothing), `abortable`, and `idempotent` (a client that reconnects may send
/// it again). `#[udi(…)]` on a method is for what it returns.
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
/// | `idempotent` | as in the short form |
/// | `preserve(never)`, `preserve(field & MASK == VALUE)` | when the control block's buffers keep their contents |
///
/// A vector `Provider` generates the type `Provider`, and `ProviderSender`, `ProviderHandler`,
/// `AsyncProviderHandler` and `ProviderCall`. A request `xfer_req` generates `XferReply`, and its
/// reply `xfer_ack` the struct `XferAck`. Handlers that are left out refuse their op.
///
/// # Both forms
/// `#[metalanguage(name = "…", first_vec_idx = 0, rank = function)]` sets the tables' other members.
/// An op whose last parameter is `&[u8]` also gets a method `…_with(…, len, fill)`, which builds those
/// bytes in the slot.
///
/// | Attribute | Meaning |
/// |---|---|
/// | `#[op(name = "…")]` | the op keeps this name on the wire |
/// | `#[udi(…)]`, on a parameter | `as`, `name`, `secret` or `version`, as on a [field](derive@Wire) |
/// | `#[cfg]`, `#[cfg_attr]` | an op that is left out has no number, so put such ops last |
/// | `#[deprecated]` | callers are warned |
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
/// | enum with fields, or growable | a `u8`, then a pointer for each variant that has fields |
///
/// Both may be generic, over types that borrow nothing. A struct may have one lifetime, for fields that
/// borrow the slot. It then gets a twin named `…Owned`, which futures and async handlers get, and whose
/// `view()` can be sent again. A type cannot contain itself, but for inside a `Serde` or an `Archive`.
///
/// | `#[udi(…)]` on a type | Meaning |
/// |---|---|
/// | `growable` | later versions may add fields or variants |
/// | `control_block = NUMBER` | the struct can be an op's `cb` |
/// | `flatten` | its fields join those around it, as UDI embeds a struct |
/// | `names(A, B)`, `flags(A, B)` | traces show these constants of a one-field struct |
///
/// | On a field or variant | Meaning |
/// |---|---|
/// | `name = "…"` | it keeps this name on the wire |
/// | `added` | it is at the end of a growable type, and earlier versions lack it |
/// | `fallback` | this variant of a growable enum stands for any that it lacks |
/// | `skip` | the field is not sent |
/// | `default = VALUE` | the value of an added or skipped field that was not sent; by default, its `Default` |
/// | `as = Type` | a layout from `wire::repr`, such as `Via<YourMapping>` |
/// | `secret` | traces hide the field. It still travels as it is |
/// | `version = NUMBER` | the handshake compares this too; give every `Archive` one |
#[proc_macro_derive(Wire, attributes(udi))]
pub fn derive_wire(item: TokenStream) -> TokenStream {
    syn::parse(item).and_then(|item| wire::expand(&item)).unwrap_or_else(syn::Error::into_compile_error).into()
}

#[doc(hidden)]
#[proc_macro]
pub fn point_to_advice(tokens: TokenStream) -> TokenStream {
    advice::point_to(tokens.into()).into()
}
