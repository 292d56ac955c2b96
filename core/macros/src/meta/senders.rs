//! A vector's type, and the front-end stubs of the ops that its side sends.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use super::model::{Meta, Op, Param, Vector, pack};
use crate::types::{hidden, inline_always, text};

/// A parameter of a send method, and the expression that passes it on.
pub(super) fn parameter(param: &Param) -> (TokenStream, TokenStream) {
    let (name, view) = (&param.name, param.declared.view("'a"));
    match param.declared.is_named("Archive") || param.declared.is_named("Chain") {
        true => (quote!(#name: impl ::core::convert::Into<#view>), quote!(::core::convert::Into::into(#name))),
        false => (quote!(#name: #view), quote!(#name)),
    }
}

pub(super) fn generate(meta: &Meta, vector: &Vector) -> TokenStream {
    let (Vector { name, visibility, docs, .. }, sender, peer) = (vector, vector.sender(), meta.peer(vector));
    let methods = meta.handled(peer).map(|(op, is_request)| methods(peer, op, is_request));
    let warnings = meta.handled(peer).filter_map(|(op, _)| warn_if_hidden(op));
    let markers = vector.ops.iter().map(|op| vector.marker(op));
    let sender_doc = format!("Sends ops from an end of type [`{name}`]. Clones share the end.");
    quote! {
        #(#docs)*
        #[derive(Debug)]
        #visibility enum #name {}

        #(
            #[doc(hidden)]
            #[allow(non_camel_case_types)]
            #visibility enum #markers {}
        )*

        #[doc = #sender_doc]
        #[derive(Clone, Debug)]
        #visibility struct #sender(::udi_channels::Channel);

        impl ::core::convert::From<::udi_channels::__private::Typed> for #sender {
            fn from(typed: ::udi_channels::__private::Typed) -> Self {
                Self(typed.into_channel())
            }
        }

        impl ::core::convert::AsRef<::udi_channels::Channel> for #sender {
            #[inline]
            fn as_ref(&self) -> &::udi_channels::Channel {
                &self.0
            }
        }

        #[allow(dead_code, clippy::too_many_arguments, clippy::len_without_is_empty, clippy::new_ret_no_self, clippy::wrong_self_convention)]
        impl #sender { #(#methods)* }

        #(#warnings)*
    }
}

/// An end's own methods come before those of the sender that it dereferences to. Programs can have
/// such ops and call them on a sender, so it is only a warning, and that of a deprecation is the only kind there is.
fn warn_if_hidden(op: &Op) -> Option<TokenStream> {
    let name =
        ["recv", "recv_batch", "into_stream", "sender", "channel", "into"].into_iter().find(|name| op.name == name)?;
    let advice = format!(
        "`End::{name}` hides this op; call it as `end.sender().{name}(…)`, or rename it and keep `#[op(name = \"{name}\")]`"
    );
    let lints = op.attributes.iter().filter(|attribute| attribute.path().is_ident("allow"));
    let name = &op.name;
    Some(quote!(#(#lints)* const _: () = { #[deprecated = #advice] const fn #name() {} #name() };))
}

fn methods(receiver: &Vector, op: &Op, is_request: bool) -> TokenStream {
    let (name, marker, docs) = (&op.name, receiver.marker(op), op.docs_or("Sends this op."));
    let future = if is_request { quote!(::udi_channels::Call) } else { quote!(::udi_channels::Sending) };
    let (mut parameters, mut values): (Vec<_>, Vec<_>) = op.params.iter().map(parameter).unzip();
    let args = pack(values.clone());
    let attributes = &op.attributes;
    let inline = if is_request { quote!(#[inline]) } else { inline_always() };
    let plain = quote! {
        #docs
        #(#attributes)*
        #inline
        pub fn #name<'a>(&'a self, #(#parameters),*) -> #future<'a, #marker> {
            #future::new(&self.0, #args, ::udi_channels::__private::NoFill)
        }
    };
    let with = format_ident!("{}_with", text(name));
    let Some(last) =
        op.params.last().filter(|last| last.declared.is_bytes() && receiver.ops.iter().all(|other| other.name != with))
    else {
        return plain;
    };
    let (len, fill) = (hidden("len"), hidden("fill"));
    let doc = format!(
        "As `{name}`, but `fill` writes the `len` bytes of `{}` straight into the slot. It must write them all: they start \
        as leftovers of this channel's earlier calls.",
        last.name
    );
    parameters.pop();
    values.splice(values.len() - 1.., [quote!(&[][..])]);
    let args = pack(values);
    quote! {
        #plain

        #[doc = #doc]
        #(#attributes)*
        #inline
        pub fn #with<'a, __F: ::core::ops::FnOnce(&mut [u8])>(&'a self, #(#parameters,)* #len: usize, #fill: __F)
            -> #future<'a, #marker, ::udi_channels::__private::Filler<__F>>
        {
            #future::new(&self.0, #args, ::udi_channels::__private::Filler(#len, #fill))
        }
    }
}
