//! The templates, and the impls that tie each op and vector to them.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::Ident;
use syn::spanned::Spanned;

use super::handlers::{call_type, has_aborts};
use super::model::{Kind, Meta, Op, Preserve, Vector, pack};
use crate::types::text;

/// The rows of a table that is indexed by `vec_idx`. Only ops that go to handlers have one.
pub(super) fn rows(meta: &Meta, vector: &Vector, row: impl Fn(Ident) -> TokenStream) -> TokenStream {
    let none = quote!(::core::option::Option::None);
    let ops = vector
        .ops
        .iter()
        .map(|op| if meta.kind(vector, op) == Kind::Reply { none.clone() } else { row(vector.marker(op)) });
    let rows = std::iter::repeat_n(none.clone(), meta.first_vec_idx.into()).chain(ops);
    quote!(#(#rows,)*)
}

pub(super) fn generate(meta: &Meta) -> TokenStream {
    let Meta { name, first_vec_idx, .. } = meta;
    let rank = meta.rank.as_ref().map(|rank| quote!(meta.mei_enumeration_rank = #rank;));
    let impls = meta.vectors.iter().map(|vector| impls(meta, vector));
    let vectors = meta.vectors.iter().map(|vector| {
        let (name, Vector { number, relationship, .. }, peer) = (text(&vector.name), vector, meta.peer(vector).number);
        let ops = vector.ops.iter().map(|op| template(meta, vector, op));
        quote!(__template::OpsVecTemplate::new(#name, #number, #peer, #relationship, const { &[#(#ops,)*] }))
    });
    quote! {
        const _: () = {
            use ::udi_channels::{__private as __udi, layout::LayoutBuf as __Layout, template as __template};

            static __META: __template::MetaInfo = {
                #[allow(unused_mut)]
                let mut meta = __template::MetaInfo::new(#name, #first_vec_idx, const { &[#(#vectors,)*] });
                #rank
                meta
            };

            #(#impls)*
        };
    }
}

fn impls(meta: &Meta, vector: &Vector) -> TokenStream {
    let (Vector { name, peer, number, .. }, sender, call) = (vector, vector.sender(), call_type(meta, vector));
    let receivers = rows(meta, vector, |marker| quote!(::core::option::Option::Some(__udi::receive::<#marker>)));
    let sent = meta.peer(vector);
    let makes_requests = sent.ops.iter().any(|op| meta.kind(sent, op) == Kind::Request);
    let aborted = has_aborts(vector).then(|| vector.call()).map(|call| {
        quote!(fn aborted<'a>(request: ::udi_channels::RequestId) -> ::core::option::Option<Self::Call<'a>> {
            ::core::option::Option::Some(#call::OpAborted(request))
        })
    });
    let ops = meta.numbered(vector).map(|(op, vec_idx)| {
        let (marker, args) = (vector.marker(op), pack(op.params.iter().map(|param| &param.declared.wire).collect()));
        let kind = format_ident!("{}", ["OneWay", "Request", "Reply"][meta.kind(vector, op) as usize]);
        quote! {
            impl __udi::Op for #marker {
                type Args = #args;
                const OPS_NUM: u8 = #number;
                const VEC_IDX: u8 = #vec_idx;
                const KIND: ::udi_channels::frame::Kind = ::udi_channels::frame::Kind::#kind;
            }
        }
    });
    quote! {
        impl ::udi_channels::OpsVector for #name {
            type Peer = #peer;
            type Sender = #sender;
            type Call<'a> = #call;
            const OPS_NUM: u8 = #number;
            const RECEIVERS: &'static [::core::option::Option<__udi::Receiver<Self>>] = &[#receivers];
            const MAKES_REQUESTS: bool = #makes_requests;

            fn meta_info() -> &'static __template::MetaInfo {
                &__META
            }

            #aborted
        }

        #(#ops)*
    }
}

fn template(meta: &Meta, vector: &Vector, op: &Op) -> TokenStream {
    let (name, category, flags) = (text(&op.name), format_ident!("{}", op.category), op.flags);
    let (cb, args) = op.params.split_at(op.has_cb.into());
    let (visible, cb_num) = match cb.first().map(|cb| &cb.declared) {
        None => (quote!(__Layout::EMPTY), quote!(1)),
        Some(cb) => {
            let (wire, layout) = (&cb.wire, cb.item(quote!(LAYOUT)));
            let rule = match &op.preserve {
                Preserve::Always => quote!(),
                Preserve::Never => quote!(.preserve(::core::option::Option::None, 0, 1)),
                Preserve::When { field, mask, value } => {
                    let name = text(field);
                    quote_spanned!(field.span()=> .preserve(::core::option::Option::Some(::udi_channels::wire::element_of::<#wire>(#name)), #mask, #value))
                }
            };
            (
                quote!(#layout #rule),
                quote_spanned!(cb.ty.span()=> <#wire as ::udi_channels::wire::ControlBlock>::NUMBER),
            )
        }
    };
    let layouts = args.iter().map(|arg| arg.declared.item(quote!(LAYOUT)));
    let (label, names) =
        (op.params.iter().map(|param| param.declared.item(quote!(label))), op.names().into_iter().map(text));
    let [completion, exception] = [&op.completion, &op.exception].map(|link| {
        let (ops_num, vec_idx) =
            meta.link(vector, link).map_or((0, 0), |(_, vec_idx)| (meta.peer(vector).number, vec_idx));
        quote!((#ops_num, #vec_idx))
    });
    let marker = vector.marker(op);
    let stubs = (meta.kind(vector, op) != Kind::Reply).then(|| {
        quote! {
            op.direct_stub = ::core::option::Option::Some(__template::Stub::new(const { &(__udi::direct_stub::<#marker> as __udi::DirectStub<#marker>) }));
            op.backend_stub = ::core::option::Option::Some(__template::Stub::new(const { &(__udi::backend_stub::<#marker> as __udi::BackendStub<#marker>) }));
        }
    });
    quote!({
        const __VISIBLE: &__Layout = &#visible;
        const __MARSHAL: &__Layout = &__Layout::EMPTY #(.then(&#layouts))*;
        let op = __template::OpTemplate::new(#name, __template::Category::#category, __VISIBLE.layout(), __MARSHAL.layout());
        let mut op = op.labelled(|__labels| { #(#label(#names, __labels);)* });
        (op.op_flags, op.meta_cb_num) = (#flags, #cb_num);
        (op.completion_ops_num, op.completion_vec_idx) = #completion;
        (op.exception_ops_num, op.exception_vec_idx) = #exception;
        #stubs
        op
    })
}
