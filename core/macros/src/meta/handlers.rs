//! The receiving side: handler traits, the call enum, and the table that joins ops to handlers.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};

use super::model::{ABORTABLE, Meta, Op, Style, Vector};
use super::replies::markers;
use super::returns::Returns;
use crate::types::{hidden, inline_always, text};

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

                #[inline]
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
    let (this, mode, bound, doc) = match is_async {
        false => (format_ident!("{stem}Handler"), quote!(Plain), quote!(), "borrow the slot, and answer now or later"),
        true => (
            format_ident!("Async{stem}Handler"),
            quote!(Async),
            quote!(+ ::core::clone::Clone),
            "own their arguments and interleave at their awaits. Put `#[async_trait]` on the implementation",
        ),
    };
    let doc = format!("The handlers of an end of type [`{name}`], anchored with a context `C`. They {doc}.");
    let mode = quote!(::udi_channels::__private::#mode);
    let bounds = quote!(__D: #this<__C>, __C: ::core::marker::Send + 'static #bound);
    let [driver, cx, call, tag] = ["driver", "cx", "call", "tag"].map(hidden);
    let (mut methods, mut stubs) = (Vec::new(), Vec::new());
    let mut all_lend_bounds = TokenStream::new();
    for (op, is_request) in meta.handled(vector) {
        let marker = vector.marker(op);
        let handler = Handler { meta, vector, op, is_request, trait_name: &this };
        let body = if is_async { handler.start() } else { handler.call() };
        let unpack = handler.unpack();
        let answers_at_once = !is_async && handler.returns().is_some();
        let lend_bounds = handler.returns().filter(|_| is_async).map(Returns::lend_bounds);
        let inline = if is_async { quote!(#[inline]) } else { inline_always() };
        methods.push(handler.declaration(is_async));
        stubs.push(quote! {
            impl<#bounds> ::udi_channels::__private::Handled<__D, __C, #mode> for #marker where #lend_bounds {
                const ANSWERS_AT_ONCE: bool = #answers_at_once;

                #inline
                #[allow(unused_variables)]
                fn handle(#driver: &mut __D, #cx: &mut ::udi_channels::Context<'_, __D, #name, __C>, #call: ::udi_channels::__private::Delivery<'_, Self>, #tag: u32) {
                    #unpack
                    #body
                }
            }
        });
        all_lend_bounds.extend(lend_bounds);
    }
    let rows =
        super::tables::rows(meta, vector, |marker| quote!(::udi_channels::__private::Entry::of::<#marker, #mode>()));
    let declaration = quote! {
        #[doc = #doc]
        #[allow(dead_code, unused_variables, clippy::type_complexity, clippy::too_many_arguments, clippy::len_without_is_empty, clippy::wrong_self_convention)]
        #visibility trait #this<__C: ::core::marker::Send + 'static = ()>: ::core::marker::Sized + ::core::marker::Send + 'static {
            #(#methods)*

            /// Hears of the channel's binding, of aborts and failed calls, and of its end.
            fn channel_event(&mut self, cx: &mut ::udi_channels::Context<'_, Self, #name, __C>, event: ::udi_channels::Event) {}
        }
    };
    let declaration =
        if is_async { quote!(::udi_channels::__private::async_handlers! { #declaration }) } else { declaration };
    quote! {
        #declaration

        #(#stubs)*

        impl<#bounds> ::udi_channels::Serves<__D, __C, #mode> for #name where #all_lend_bounds {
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

    /// What the handler returns, if that is its answer.
    fn returns(&self) -> Option<&Returns> {
        self.op.returns.as_ref().filter(|_| self.op.style != Style::Later)
    }

    fn declaration(&self, is_async: bool) -> TokenStream {
        let Self { vector, op, .. } = *self;
        let (name, side, names, docs) = (&op.name, &vector.name, op.names(), op.docs_or("Handles this op."));
        // `async_trait` rebinds parameters by name, so these must differ from the op's in spelling.
        let unused =
            |name: &str| (0..).map(|n| format_ident!("{name}{}", "_".repeat(n))).find(|name| !names.contains(&name));
        let (cx, this) = (unused("cx"), unused("this"));
        let ty = |declared: &crate::types::Declared| {
            if is_async { declared.owned() } else { declared.view("'_").into_token_stream() }
        };
        let types = op.params.iter().map(|param| ty(&param.declared));
        let leading = match (is_async, op.style) {
            (false, Style::Bare) => quote!(&mut self),
            (false, _) => quote!(&mut self, #cx: &mut ::udi_channels::Context<'_, Self, #side, __C>),
            (true, Style::Bare) => quote!(#this: ::udi_channels::Local<Self>),
            (true, _) => quote!(#cx: ::udi_channels::AsyncContext<Self, #side, __C>),
        };
        let reply = self.takes_reply().then(|| vector.reply(op)).map(|reply| quote!(reply: #reply));
        let parameters = quote!(#leading, #(#names: #types,)* #reply);
        let output = self.returns().map(|returns| returns.ty(ty));
        let body = match (vector.is_short, self.is_request) {
            (true, _) => None,
            (_, true) => Some(quote!({ reply.not_supported() })),
            (_, false) => Some(quote!({ #cx.channel().__ignore() })),
        };
        if !is_async {
            let output = output.map(|output| quote!(-> #output));
            let body = body.unwrap_or(quote!(;));
            return quote!(#docs fn #name(#parameters) #output #body);
        }
        // This is what `async_trait` makes of an `async fn`, but for bounds that hold anyway.
        let output = output.unwrap_or(quote!(()));
        let body = body.map_or(quote!(;), |body| quote!({ #body; ::std::boxed::Box::pin(async {}) }));
        quote! {
            #docs
            #[must_use]
            fn #name<'async_trait>(#parameters)
                -> ::core::pin::Pin<::std::boxed::Box<dyn ::core::future::Future<Output = #output> + ::core::marker::Send + 'async_trait>>
            #body
        }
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
        let (name, names, [driver, cx, tag, reply]) =
            (&op.name, op.names(), ["driver", "cx", "tag", "reply"].map(hidden));
        let context = (op.style != Style::Bare).then(|| quote!(#cx,));
        if self.takes_reply() {
            return quote!(<__D as #trait_name<__C>>::#name(#driver, #cx, #(#names,)* #reply));
        }
        let call = quote!(<__D as #trait_name<__C>>::#name(#driver, #context #(#names),*));
        match self.returns() {
            Some(returns) => returns.send(call, false, &quote!(#cx.__answer(#tag)), &markers(meta, vector, op)),
            None => call,
        }
    }

    /// Starts an async handler.
    fn start(&self) -> TokenStream {
        let Self { meta, vector, op, trait_name, .. } = *self;
        let (name, [cx, tag, reply, future]) = (&op.name, ["cx", "tag", "reply", "future"].map(hidden));
        let (names, own) = (op.names(), op.params.iter().map(|param| param.declared.item(quote!(own))));
        let first = if op.style == Style::Bare {
            quote!(::core::clone::Clone::clone(#cx.local()))
        } else {
            quote!(#cx.__detach())
        };
        let last = self.takes_reply().then(|| quote!(#reply));
        let answer = self.returns().map(|returns| {
            let send = returns.send(quote!(#future.await), true, &quote!(#reply), &markers(meta, vector, op));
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
