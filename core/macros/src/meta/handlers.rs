//! The receiving side: handler traits, the call enum, and the table that joins ops to handlers.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};

use super::model::{ABORTABLE, Meta, Op, Style, Vector};
use super::replies::{returned, send_returned};
use crate::types::{hidden, text};

pub(super) fn generate(meta: &Meta, vector: &Vector) -> TokenStream {
    // A short form's client has only replies to receive.
    if is_mute(vector) {
        return TokenStream::new();
    }
    [call_enum(meta, vector), handlers(meta, vector, false), handlers(meta, vector, true)].into_iter().collect()
}

pub(super) fn is_mute(vector: &Vector) -> bool {
    vector.is_short && vector.name == vector.stem
}

/// The type of one received call, borrowing for `'a`.
pub(super) fn call_type(meta: &Meta, vector: &Vector) -> TokenStream {
    let (name, borrows) =
        (vector.call(), meta.handled(vector).any(|(op, _)| op.params.iter().any(|param| param.declared.borrows())));
    match () {
        () if is_mute(vector) => quote!(::core::convert::Infallible),
        () if borrows => quote!(#name<'a>),
        () => quote!(#name),
    }
}

pub(super) fn has_aborts(vector: &Vector) -> bool {
    vector.ops.iter().any(|op| op.flags & ABORTABLE != 0)
}

fn call_enum(meta: &Meta, vector: &Vector) -> TokenStream {
    let (Vector { name, visibility, .. }, call, this) = (vector, vector.call(), call_type(meta, vector));
    let (delivery, responder) = (hidden("delivery"), hidden("responder"));
    let (mut variants, mut stubs) = (Vec::new(), Vec::new());
    for (op, is_request) in meta.handled(vector) {
        let (title, summary, names, packed, marker, reply) =
            (op.title(), op.summary(), op.names(), op.packed(), vector.marker(op), vector.reply(op));
        let views = op.params.iter().map(|param| param.declared.view("'a"));
        let docs = names.iter().map(|name| format!("The op's `{}`.", text(name)));
        let field = is_request.then(|| quote!(#[doc = "The duty to answer."] reply: #reply,));
        let value = is_request.then(|| quote!(reply: #reply(#responder),));
        variants.push(quote!(#summary #title { #(#[doc = #docs] #names: #views,)* #field }));
        stubs.push(quote! {
            impl ::udi_channels::__private::Received for #marker {
                type Vector = #name;

                #[inline(always)]
                #[allow(unused_variables)]
                fn call(#delivery: ::udi_channels::__private::Delivery<'_, Self>) -> <#name as ::udi_channels::OpsVector>::Call<'_> {
                    let ::udi_channels::__private::Delivery { args: #packed, responder: #responder } = #delivery;
                    #call::#title { #(#names,)* #value }
                }
            }
        });
    }
    let abort = has_aborts(vector).then(|| {
        quote!(
            #[doc = "The caller wants a request given up."]
            OpAborted(::udi_channels::RequestId),
        )
    });
    let doc = format!("One call to an end of type [`{name}`].");
    quote! {
        #[doc = #doc]
        #[allow(dead_code, clippy::large_enum_variant, clippy::enum_variant_names)]
        #visibility enum #this { #(#variants,)* #abort }

        #(#stubs)*
    }
}

fn handlers(meta: &Meta, vector: &Vector, is_async: bool) -> TokenStream {
    let Vector { name, visibility, stem, .. } = vector;
    let (this, mode, attribute, bound, doc) = match is_async {
        false => (
            format_ident!("{stem}Handler"),
            quote!(Plain),
            quote!(),
            quote!(),
            "borrow the slot, and answer now or later",
        ),
        true => (
            format_ident!("Async{stem}Handler"),
            quote!(Async),
            quote!(#[::udi_channels::async_trait]),
            quote!(+ ::core::clone::Clone),
            "own their arguments and interleave at their awaits. Put `#[async_trait]` on the implementation",
        ),
    };
    let doc = format!("The handlers of an end of type [`{name}`], anchored with a context `C`. They {doc}.");
    let mode = quote!(::udi_channels::__private::#mode);
    let bounds = quote!(__D: #this<__C>, __C: ::core::marker::Send + 'static #bound);
    let [driver, cx, call, tag] = ["driver", "cx", "call", "tag"].map(hidden);
    let (mut methods, mut stubs) = (Vec::new(), Vec::new());
    for (op, is_request) in meta.handled(vector) {
        let marker = vector.marker(op);
        let handler = Handler { meta, vector, op, is_request, trait_name: &this };
        let body = if is_async { handler.start() } else { handler.call() };
        let unpack = handler.unpack();
        let answers_at_once = !is_async && handler.returns();
        methods.push(handler.declaration(is_async));
        stubs.push(quote! {
            impl<#bounds> ::udi_channels::__private::Handled<__D, __C, #mode> for #marker {
                const ANSWERS_AT_ONCE: bool = #answers_at_once;

                #[inline(always)]
                #[allow(unused_variables)]
                fn handle(#driver: &mut __D, #cx: &mut ::udi_channels::Context<'_, __D, #name, __C>, #call: ::udi_channels::__private::Delivery<'_, Self>, #tag: u32) {
                    #unpack
                    #body
                }
            }
        });
    }
    let rows =
        super::tables::rows(meta, vector, |marker| quote!(::udi_channels::__private::Entry::of::<#marker, #mode>()));
    quote! {
        #[doc = #doc]
        #attribute
        #[allow(dead_code, unused_variables, clippy::too_many_arguments, clippy::len_without_is_empty, clippy::wrong_self_convention)]
        #visibility trait #this<__C: ::core::marker::Send + 'static = ()>: ::core::marker::Sized + ::core::marker::Send + 'static {
            #(#methods)*

            /// Hears of the channel's binding, of aborts, and of its end.
            fn channel_event(&mut self, cx: &mut ::udi_channels::Context<'_, Self, #name, __C>, event: ::udi_channels::Event) {}
        }

        #(#stubs)*

        impl<#bounds> ::udi_channels::Serves<__D, __C, #mode> for #name {
            const TABLE: &'static [::core::option::Option<::udi_channels::__private::Entry<__D, Self, __C>>] = &[#rows];

            fn channel_event(driver: &mut __D, cx: &mut ::udi_channels::Context<'_, __D, Self, __C>, event: ::udi_channels::Event) {
                <__D as #this<__C>>::channel_event(driver, cx, event)
            }
        }
    }
}

struct Handler<'a> {
    meta: &'a Meta,
    vector: &'a Vector,
    op: &'a Op,
    is_request: bool,
    trait_name: &'a syn::Ident,
}

impl Handler<'_> {
    fn takes_reply(&self) -> bool {
        self.is_request && self.op.style == Style::Later
    }

    fn returns(&self) -> bool {
        self.is_request && self.op.style != Style::Later
    }

    fn declaration(&self, is_async: bool) -> TokenStream {
        let Self { meta, vector, op, .. } = *self;
        let (name, side, names, docs) = (&op.name, &vector.name, op.names(), op.docs_or("Handles this op."));
        // `async_trait` rebinds parameters by name, so these must differ from the op's in spelling.
        let unused =
            |name: &str| (0..).map(|n| format_ident!("{name}{}", "_".repeat(n))).find(|name| !names.contains(&name));
        let (cx, this) = (unused("cx"), unused("this"));
        let ty = |declared: &crate::types::Declared| {
            if is_async { declared.owned() } else { declared.view("'_").into_token_stream() }
        };
        let types = op.params.iter().map(|param| ty(&param.declared));
        let head = if is_async { quote!(async fn #name) } else { quote!(fn #name) };
        let leading = match (is_async, op.style) {
            (false, Style::Bare) => quote!(&mut self),
            (false, _) => quote!(&mut self, #cx: &mut ::udi_channels::Context<'_, Self, #side, __C>),
            (true, Style::Bare) => quote!(#this: ::udi_channels::Local<Self>),
            (true, _) => quote!(#cx: ::udi_channels::AsyncContext<Self, #side, __C>),
        };
        let reply = self.takes_reply().then(|| vector.reply(op)).map(|reply| quote!(reply: #reply));
        let output = self.returns().then(|| returned(meta, vector, op, ty)).map(|output| quote!(-> #output));
        let body = match (vector.is_short, self.is_request) {
            (true, _) => quote!(;),
            (_, true) => quote!({ reply.not_supported() }),
            (_, false) => quote!({ #cx.channel().__ignore() }),
        };
        quote!(#docs #head(#leading, #(#names: #types,)* #reply) #output #body)
    }

    /// Takes apart the call that the op's stubs make.
    fn unpack(&self) -> TokenStream {
        let [call, reply] = ["call", "reply"].map(hidden);
        let packed = self.op.packed();
        let reply_type = self.vector.reply(self.op);
        let wrap = self.is_request.then(|| quote!(let #reply = #reply_type(#reply);));
        quote! {
            let ::udi_channels::__private::Delivery { args: #packed, responder: #reply } = #call;
            #wrap
        }
    }

    /// Runs a plain handler.
    fn call(&self) -> TokenStream {
        let Self { meta, vector, op, trait_name, .. } = *self;
        let (name, names, [driver, cx, tag, value, reply]) =
            (&op.name, op.names(), ["driver", "cx", "tag", "value", "reply"].map(hidden));
        let context = (op.style != Style::Bare).then(|| quote!(#cx,));
        if self.takes_reply() {
            return quote!(<__D as #trait_name<__C>>::#name(#driver, #cx, #(#names,)* #reply));
        }
        let call = quote!(<__D as #trait_name<__C>>::#name(#driver, #context #(#names),*));
        if self.returns() {
            send_returned(meta, vector, op, call, |marker, _| quote!(#cx.__answer::<#marker>(#tag, #value)))
        } else {
            call
        }
    }

    /// Starts an async handler.
    fn start(&self) -> TokenStream {
        let Self { meta, vector, op, trait_name, .. } = *self;
        let (name, [cx, tag, value, reply, future]) = (&op.name, ["cx", "tag", "value", "reply", "future"].map(hidden));
        let (names, own) = (op.names(), op.params.iter().map(|param| param.declared.item(quote!(own))));
        let first = if op.style == Style::Bare {
            quote!(::core::clone::Clone::clone(#cx.local()))
        } else {
            quote!(#cx.__detach())
        };
        let last = self.takes_reply().then(|| quote!(#reply));
        let answer = self.returns().then(|| {
            let send = send_returned(meta, vector, op, quote!(#future.await), |marker, answer| {
                let lent = answer.params[0].declared.lent(&value);
                quote!(#reply.send::<#marker>(#lent))
            });
            quote!(let #reply = #reply.0; let #future = ::std::boxed::Box::pin(async move { #send });)
        });
        let abortable = if op.flags & ABORTABLE != 0 {
            quote!(::core::option::Option::Some(#tag))
        } else {
            quote!(::core::option::Option::None)
        };
        quote! {
            let #future = <__D as #trait_name<__C>>::#name(#first, #(#own(#names),)* #last);
            #answer
            #cx.__start(#future, #abortable)
        }
    }
}
