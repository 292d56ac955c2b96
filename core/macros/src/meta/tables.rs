//! The templates, and the impls that tie each op and vector to them.

use std::collections::HashMap;

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::Ident;
use syn::spanned::Spanned;

use super::handlers::{call_type, has_aborts, is_mute};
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
    let mut layouts = Layouts::default();
    let vectors: Vec<_> = meta.vectors.iter().map(|vector| vector_template(meta, vector, &mut layouts)).collect();
    let layouts = layouts.constants;
    quote! {
        #[allow(unused_parens)]
        const _: () = {
            use ::udi_channels::{__private as __udi, layout::LayoutBuf as __Layout, template as __template};

            #layouts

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

/// The descriptors that the templates refer to. Ops with the same types share one.
#[derive(Default)]
struct Layouts {
    names: HashMap<String, Ident>,
    constants: TokenStream,
}

impl Layouts {
    /// The name of a constant with the layout that `built` makes.
    fn constant(&mut self, built: TokenStream) -> Ident {
        let next = format_ident!("__LAYOUT_{}", self.names.len());
        let name = self.names.entry(built.to_string()).or_insert_with(|| {
            self.constants.extend(quote! {
                const #next: ::udi_channels::layout::Layout<'static> = {
                    const BUILT: &__Layout = &#built;
                    __Layout::checked(const { &BUILT.descriptor::<{ BUILT.descriptor_len() }>() })
                };
            });
            next
        });
        name.clone()
    }
}

/// The constant that says which of a vector's ops exist, if the macro cannot tell.
fn existing(vector: &Vector) -> Option<Ident> {
    vector.ops.iter().any(|op| op.condition.is_some()).then(|| format_ident!("__EXISTS_{}", vector.number))
}

/// The numbers of an op's vector and of its place in that, or two zeros if it does not exist.
fn numbers(meta: &Meta, vector: &Vector, op: &Op) -> TokenStream {
    let Meta { first_vec_idx, .. } = meta;
    let number = vector.number;
    let index = vector.ops.iter().take_while(|other| other.name != op.name).count();
    match existing(vector) {
        Some(exists) => {
            quote!(if #exists[#index] { (#number, #first_vec_idx + __udi::position(#exists, #index)) } else { (0, 0) })
        }
        None => {
            let vec_idx = first_vec_idx + index as u8;
            quote!((#number, #vec_idx))
        }
    }
}

fn vector_template(meta: &Meta, vector: &Vector, layouts: &mut Layouts) -> TokenStream {
    let Vector { number, relationship, .. } = vector;
    let name = text(&vector.name);
    let peer = meta.peer(vector).number;
    let ops = vector.ops.iter().map(|op| template(meta, vector, op, layouts));
    let all = quote!([#(#ops,)*]);
    let list = match existing(vector) {
        Some(exists) => {
            quote!(const { &__udi::compact(#all, #exists) }.split_at(__udi::position(#exists, #exists.len()) as usize).0)
        }
        None => quote!(const { &#all }),
    };
    quote!(__template::OpsVecTemplate::new(#name, #number, #peer, #relationship, #list))
}

fn impls(meta: &Meta, vector: &Vector) -> TokenStream {
    let (Vector { name, peer, number, .. }, sender, call) = (vector, vector.sender(), call_type(meta, vector));
    let receivers = (!is_mute(vector)).then(|| rows(meta, vector, |marker| quote!(__udi::Receiver::of::<#marker>())));
    let sent = meta.peer(vector);
    let makes_requests = sent.ops.iter().any(|op| meta.kind(sent, op) == Kind::Request);
    let aborted = has_aborts(vector).then(|| vector.call()).map(|call| {
        quote!(fn aborted<'a>(request: ::udi_channels::RequestId) -> ::core::option::Option<Self::Call<'a>> {
            ::core::option::Option::Some(#call::OpAborted(request))
        })
    });
    let exists = existing(vector).map(|exists| {
        let conditions = vector.ops.iter().map(|op| op.condition.clone().unwrap_or(quote!(true)));
        quote!(const #exists: &[bool] = &[#(#conditions,)*];)
    });
    let ops = vector.ops.iter().map(|op| {
        let (marker, args) = (vector.marker(op), pack(op.params.iter().map(|param| &param.declared.wire).collect()));
        let kind = format_ident!("{}", ["OneWay", "Request", "Reply"][meta.kind(vector, op) as usize]);
        let numbers = numbers(meta, vector, op);
        quote! {
            impl __udi::Op for #marker {
                type Args = #args;
                const HEADER: ::udi_channels::frame::Header = {
                    let (ops_num, vec_idx) = #numbers;
                    ::udi_channels::frame::Header::new(::udi_channels::frame::Kind::#kind, ops_num, vec_idx, 0)
                };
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

        #exists
        #(#ops)*
    }
}

fn template(meta: &Meta, vector: &Vector, op: &Op, layouts: &mut Layouts) -> TokenStream {
    let Op { wire_name, declared_as, flags, .. } = op;
    let category = format_ident!("{}", op.category);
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
    let visible = layouts.constant(visible);
    let of_arguments = args.iter().map(|arg| arg.declared.item(quote!(LAYOUT)));
    let marshal = layouts.constant(quote!(__Layout::EMPTY #(.then(&#of_arguments))*));
    let fields = op.params.iter().map(|param| param.declared.field(&text(&param.name)));
    let links = [("completion", &op.completion), ("exception", &op.exception)].map(|(role, link)| {
        let numbers = numbers(meta, meta.peer(vector), meta.link(vector, link)?);
        let [ops_num, vec_idx] = ["ops_num", "vec_idx"].map(|part| format_ident!("{role}_{part}"));
        Some(quote!((op.#ops_num, op.#vec_idx) = #numbers;))
    });
    let idempotent = op.is_idempotent.then(|| quote!(op.is_idempotent = true;));
    let marker = vector.marker(op);
    let stubs = (meta.kind(vector, op) != Kind::Reply).then(|| quote!(__udi::with_stubs::<#marker>));
    quote!({
        let op = __template::OpTemplate::new(#wire_name, __template::Category::#category, #visible, #marshal);
        let mut op = #stubs(op.labelled(#declared_as, const { &[#(#fields,)*] }));
        op.op_flags = #flags;
        op.meta_cb_num = #cb_num;
        #idempotent
        #(#links)*
        op
    })
}
