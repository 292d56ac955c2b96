//! What answers a request, and what its caller gets.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Generics, Ident};

use super::model::{ABORTABLE, Kind, Meta, Op, Param, Preserve, RECOVERABLE, Vector, pack};
use super::returns::Returns;
use super::senders::parameter;
use crate::types::{Member, debug_if_possible, text};

pub(super) fn generate(meta: &Meta, vector: &Vector) -> TokenStream {
    let requests = meta.handled(vector).filter(|(_, is_request)| *is_request);
    let requests = requests.flat_map(|(op, _)| [responder(meta, vector, op), request(meta, vector, op)]);
    let replies = vector.ops.iter().filter(|op| !vector.is_short && meta.kind(vector, op) == Kind::Reply);
    requests.chain(replies.map(|op| reply_struct(vector, op))).collect()
}

/// The markers of a request's completion, and of its exception if it can have one.
pub(super) fn markers(meta: &Meta, vector: &Vector, request: &Op) -> Vec<Ident> {
    let (ack, nak) = meta.answers(vector, request);
    [ack].into_iter().chain(nak).map(|op| meta.peer(vector).marker(op)).collect()
}

fn responder(meta: &Meta, vector: &Vector, request: &Op) -> TokenStream {
    let (name, visibility, peer) = (vector.reply(request), &vector.visibility, meta.peer(vector));
    let doc = format!(
        "The duty to answer one `{}`. Keep it, or move it to another thread, to answer later; answering never waits. \
        If it is dropped, the caller gets an error.",
        text(&request.name)
    );
    let (ack, nak) = meta.answers(vector, request);
    let methods = if let Some(returns) = &request.returns {
        let answer = returns.ty(|part| part.view("'_").into_token_stream());
        let send = returns.send(quote!(answer), false, &quote!(self.0), &markers(meta, vector, request));
        quote! {
            /// Sends the answer.
            #[inline]
            pub fn send(self, answer: #answer) { #send }
        }
    } else {
        let method = |op: &Op| {
            let (name, marker, docs) = (&op.name, peer.marker(op), op.docs_or("Answers with this op."));
            let (parameters, values): (Vec<_>, Vec<_>) = op.params.iter().map(parameter).unzip();
            let args = pack(values);
            quote! {
                #docs
                #[inline]
                pub fn #name<'a>(self, #(#parameters),*) { self.0.send::<#marker, <#marker as ::udi_channels::__private::Op>::Args>(#args) }
            }
        };
        [ack].into_iter().chain(nak).map(method).collect()
    };
    quote! {
        #[doc = #doc]
        #[derive(Debug)]
        #[must_use = "dropping a reply tells the caller that there is no answer"]
        #visibility struct #name(::udi_channels::__private::Responder);

        #[allow(dead_code, clippy::too_many_arguments, clippy::needless_lifetimes, clippy::extra_unused_lifetimes)]
        impl #name {
            #methods

            /// Tells the caller that this op is not supported.
            #[inline]
            pub fn not_supported(self) { self.0.not_supported() }

            /// The request's name, as an abort event gives it.
            #[inline]
            pub fn id(&self) -> ::udi_channels::RequestId { self.0.id() }

            /// The end on which the request arrived.
            #[inline]
            pub fn channel(&self) -> &::udi_channels::Channel { self.0.channel() }
        }
    }
}

fn reply_struct(vector: &Vector, op: &Op) -> TokenStream {
    let (name, visibility, summary) = (op.title(), &vector.visibility, op.summary());
    let mut fields = Vec::new();
    for Param { name, declared } in &op.params {
        fields.push(Member { name, ty: declared.owned(), is_secret: declared.options.is_secret });
    }
    let (names, types) = (op.names(), fields.iter().map(|field| &field.ty));
    let (docs, debug) = (
        names.iter().map(|name| format!("The op's `{}`.", text(name))),
        debug_if_possible(&name, &Generics::default(), &fields),
    );
    quote! {
        #summary
        #[allow(dead_code)]
        #visibility struct #name { #(#[doc = #docs] pub #names: #types,)* }

        #debug

        impl ::core::fmt::Display for #name where for<'x> #name: ::core::fmt::Debug {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                ::core::fmt::Debug::fmt(self, f)
            }
        }
    }
}

/// A reply's owned type, and the expression that makes it from `op.packed()`.
fn owned(vector: &Vector, op: &Op) -> (TokenStream, TokenStream) {
    let (names, own) = (op.names(), op.params.iter().map(|param| param.declared.item(quote!(own))));
    let title = op.title();
    if vector.is_short {
        (op.params[0].declared.owned(), quote!(#(#own(#names))*))
    } else {
        (quote!(#title), quote!(#title { #(#names: #own(#names),)* }))
    }
}

fn request(meta: &Meta, vector: &Vector, request: &Op) -> TokenStream {
    let (marker, peer, (ack, nak)) = (vector.marker(request), meta.peer(vector), meta.answers(vector, request));
    let (ack_marker, ack_pattern, (output, own_ack)) = (peer.marker(ack), ack.packed(), owned(vector, ack));
    let (nak_marker, nak_pattern, error, own_nak) = match nak.map(|nak| (nak, peer.marker(nak), owned(vector, nak))) {
        Some((nak, marker, (ty, own))) => {
            let (error, make) = match &request.returns {
                Some(returns @ Returns::Unknown(whole)) => {
                    let returned = returns.as_returned(&whole.wire);
                    (quote!(#returned::Error), quote!(#returned::error))
                }
                _ => (quote!(::udi_channels::CallError<#ty>), quote!(::udi_channels::CallError::Exception)),
            };
            let note = quote!(#[allow(unused_imports)] use ::udi_channels::__private::NoError as _; ::udi_channels::__private::Exception::<#ty>::note(););
            (quote!(#marker), nak.packed(), error, quote!(#note #make(#own)))
        }
        None => (
            quote!(::udi_channels::__private::Never),
            quote!(()),
            quote!(::udi_channels::Error),
            quote!(::udi_channels::Error::Unanswered),
        ),
    };
    let abortable = request.flags & ABORTABLE != 0;
    let recovery = if request.flags & RECOVERABLE != 0 {
        recovery(request, ack, nak)
    } else {
        quote!(
            type Spare<'a> = ::core::convert::Infallible;
        )
    };
    quote! {
        impl ::udi_channels::__private::Request for #marker {
            type Ack = #ack_marker;
            type Nak = #nak_marker;
            type Output = #output;
            type Error = #error;
            const ABORTABLE: bool = #abortable;

            #[inline]
            fn output(#ack_pattern: ::udi_channels::__private::View<'_, #ack_marker>) -> #output { #own_ack }

            #[inline]
            fn exception(#nak_pattern: ::udi_channels::__private::View<'_, #nak_marker>) -> #error { #own_nak }

            #recovery
        }
    }
}

fn recovery(request: &Op, ack: &Op, nak: Option<&Op>) -> TokenStream {
    let cb = &request.params[0].declared;
    let (view, forget) = (cb.view("'a"), cb.item(quote!(forget_contents)));
    let first = if request.params.len() == 1 { quote!(args) } else { quote!(&args.0) };
    let is_preserved = match &request.preserve {
        Preserve::Always => quote!(true),
        Preserve::Never => quote!(false),
        Preserve::When { field, mask, value } => {
            quote!(::udi_channels::wire::Bits::bits(&cb.#field) as u8 & #mask == #value)
        }
    };
    let answer = nak.unwrap_or(ack);
    let others = answer.params[1..].iter().map(|param| match param.declared.is_named("Status") {
        true => quote!(::udi_channels::Status::TERMINATED),
        false => quote!(::core::default::Default::default()),
    });
    let values = pack([quote!(cb)].into_iter().chain(others).collect());
    let outcome = if nak.is_some() {
        quote!(::core::result::Result::Err(Self::exception(#values)))
    } else {
        quote!(::core::result::Result::Ok(#values))
    };
    quote! {
        type Spare<'a> = #view;
        const RECOVERABLE: bool = true;

        #[inline]
        fn spare<'a>(args: &::udi_channels::__private::View<'a, Self>) -> ::core::option::Option<Self::Spare<'a>> {
            let mut cb = <#view as ::core::clone::Clone>::clone(#first);
            if !(#is_preserved) {
                #forget(&mut cb);
            }
            ::core::option::Option::Some(cb)
        }

        fn recover<'a>(cb: Self::Spare<'a>) -> ::core::result::Result<::udi_channels::__private::View<'a, Self::Ack>, Self::Error> {
            #outcome
        }
    }
}
