//! `Wire` for a struct.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{DeriveInput, Error, Fields, Ident, LitInt};

use super::Field;
use crate::types::{debug_if_possible, docs};

#[derive(Default)]
struct Options {
    control_block: Option<u8>,
    flatten: bool,
    /// The variant of `Names`, and the constants.
    names: Option<(Ident, Vec<Ident>)>,
}

fn options(item: &DeriveInput) -> syn::Result<Options> {
    let mut options = Options::default();
    for attribute in item.attrs.iter().filter(|attribute| attribute.path().is_ident("udi")) {
        attribute.parse_nested_meta(|option| {
            if option.path.is_ident("control_block") {
                options.control_block = Some(option.value()?.parse::<LitInt>()?.base10_parse()?);
            } else if option.path.is_ident("flatten") {
                options.flatten = true;
            } else if option.path.is_ident("names") || option.path.is_ident("flags") {
                let mut constants = Vec::new();
                option.parse_nested_meta(|constant| {
                    constant.path.require_ident().map(|name| constants.push(name.clone()))
                })?;
                options.names = Some((
                    format_ident!("{}", if option.path.is_ident("names") { "Open" } else { "Flags" }),
                    constants,
                ));
            } else {
                return Err(option.error("expected `control_block = NUMBER`, `flatten`, `names(…)` or `flags(…)`"));
            }
            Ok(())
        })?;
    }
    Ok(options)
}

/// Gives the items that the user can name, and the impls.
pub(super) fn expand(item: &DeriveInput, shape: &Fields) -> syn::Result<(TokenStream, TokenStream)> {
    let (name, options, fields) = (&item.ident, options(item)?, super::fields(shape)?);
    let is_newtype = matches!(shape, Fields::Unnamed(_)) && fields.len() == 1;
    let is_flat = options.flatten || options.control_block.is_some() || is_newtype || fields.is_empty();
    let borrows = item.generics.lifetimes().next().is_some();
    if options.names.is_some() && !is_newtype {
        return Err(Error::new_spanned(name, "`names` and `flags` are for a struct with one unnamed integer field"));
    }
    if borrows && !matches!(shape, Fields::Named(_)) {
        return Err(Error::new_spanned(name, "a struct that borrows needs named fields"));
    }
    if let Some(field) = fields.iter().find(|field| !borrows && field.declared.borrows()) {
        return Err(Error::new_spanned(
            &field.declared.ty,
            "a received value cannot be `'static`; give the struct a lifetime",
        ));
    }
    let (this, view, owned) = match borrows {
        true => (quote!(#name<'_>), quote!(#name<'a>), format_ident!("{name}Owned")),
        false => (quote!(#name), quote!(#name), name.clone()),
    };
    let members: Vec<_> = fields.iter().map(|field| &field.member).collect();
    let wires: Vec<_> = fields.iter().map(|field| &field.declared.wire).collect();
    let each = |item: TokenStream| fields.iter().map(|field| field.declared.item(item.clone())).collect::<Vec<_>>();
    let [layout, direct, own, measure, put, get, forget] = [
        quote!(LAYOUT),
        quote!(DIRECT),
        quote!(own),
        quote!(measure),
        quote!(put),
        quote!(get),
        quote!(forget_contents),
    ]
    .map(each);
    let (wrap, enter) = match is_flat {
        true => (quote!(), quote!()),
        false => (
            quote!(.record()),
            quote!(let __cursor = &mut __Cursor::at(__cursor.place(const { <Self as __wire::Wire>::LAYOUT.extent() }));),
        ),
    };
    // A preserve rule covers only buffers at the top level of the layout.
    let forgets = is_flat.then(|| quote!(#(#forget(&mut __view.#members);)*));
    let restore = if borrows {
        let [note, restore] = [quote!(note_borrows), quote!(restore)].map(each);
        quote! {
            fn note_borrows<'a>(__view: &Self::View<'a>, __borrows: &mut __wire::Borrows<'a>) {
                #(#note(&__view.#members, __borrows);)*
            }

            fn restore<'a>(__copy: Self::View<'_>, __borrows: &mut __wire::Borrows<'a>) -> ::core::option::Option<Self::View<'a>> {
                ::core::option::Option::Some(#name { #(#members: #restore(__copy.#members, __borrows)?,)* })
            }
        }
    } else {
        super::restore_owned()
    };
    let label = label(&fields, &options, is_newtype, is_flat);
    let mut impls = quote! {
        impl __wire::Wire for #this {
            type View<'a> = #view;
            type Owned = #owned;
            const LAYOUT: __Layout = __Layout::EMPTY #(.then(&#layout))* #wrap;
            const DIRECT: bool = true #(&& #direct)*;

            #[inline(always)]
            fn own(__view: Self::View<'_>) -> #owned {
                #owned { #(#members: #own(__view.#members),)* }
            }

            #restore

            #[inline(always)]
            fn measure(__view: &Self::View<'_>, __size: &mut __Size) -> __Result<()> {
                #(#measure(&__view.#members, __size)?;)*
                __Result::Ok(())
            }

            #[inline(always)]
            fn put(__view: Self::View<'_>, __writer: &mut __Writer<'_>, __cursor: &mut __Cursor) -> __Result<()> {
                #enter
                #(#put(__view.#members, __writer, __cursor)?;)*
                __Result::Ok(())
            }

            #[inline(always)]
            fn get<'a>(__reader: &mut __Reader<'a>, __cursor: &mut __Cursor) -> __Result<Self::View<'a>> {
                #enter
                __Result::Ok(#name { #(#members: #get(__reader, __cursor)?,)* })
            }

            fn label(__name: &str, __labels: &mut ::std::vec::Vec<__wire::Label>) {
                #label
            }

            #[inline(always)]
            fn forget_contents(__view: &mut Self::View<'_>) {
                #forgets
            }
        }

        impl __wire::Lend for #this where #(for<'x> #wires: __wire::Lend,)* {
            fn lend(__owned: &#owned) -> Self::View<'_> {
                #name { #(#members: <#wires as __wire::Lend>::lend(&__owned.#members),)* }
            }
        }
    };
    if let Some(number) = options.control_block {
        let labels = fields.iter().map(|field| &field.label);
        impls.extend(quote! {
            impl __wire::ControlBlock for #this {
                const NUMBER: u8 = #number;
                const FIELDS: &'static [(&'static str, usize)] = &[#((#labels, #layout.count()),)*];
            }
        });
    }
    if is_newtype {
        let inner = &fields[0].declared.ty;
        impls.extend(quote! {
            impl __wire::Bits for #name where for<'x> #inner: __wire::Bits {
                #[inline(always)]
                fn bits(&self) -> u64 {
                    __wire::Bits::bits(&self.0)
                }
            }
        });
    }
    let is_c = super::repr(item).is_some_and(|repr| repr == "C" || repr == "transparent");
    let is_ordinary = shape.iter().all(|field| field.attrs.iter().all(|attribute| !attribute.path().is_ident("udi")));
    if is_c && is_ordinary && !borrows && (is_newtype || !is_flat) {
        impls.extend(plain(name, &fields));
    }
    Ok((if borrows { twin(item, shape, &fields, &owned) } else { quote!() }, impls))
}

fn label(fields: &[Field], options: &Options, is_newtype: bool, is_flat: bool) -> TokenStream {
    let (label, names) =
        (fields.iter().map(|field| field.declared.item(quote!(label))), fields.iter().map(|field| &field.label));
    if let Some((kind, constants)) = &options.names {
        return quote! {
            let names = __wire::Names::#kind(::std::vec![#((stringify!(#constants), __wire::Bits::bits(&Self::#constants)),)*]);
            __labels.push(__wire::Label { names, ..__wire::Label::new(__name) });
        };
    }
    match (is_newtype, is_flat) {
        (true, _) => quote!(#(#label(__name, __labels);)*),
        (_, true) => quote!(#(#label(#names, __labels);)*),
        _ => quote! {
            let mut __record = __wire::Label::new(__name);
            #(#label(#names, &mut __record.members);)*
            __labels.push(__record);
        },
    }
}

/// The impl is sound whatever the layout: it checks and stores each field where Rust has put it.
fn plain(name: &Ident, fields: &[Field]) -> TokenStream {
    let members: Vec<_> = fields.iter().map(|field| &field.member).collect();
    let types: Vec<_> = fields.iter().map(|field| &field.declared.ty).collect();
    quote! {
        unsafe impl __wire::Plain for #name where for<'x> #name: ::core::marker::Copy, #(for<'x> #types: __wire::Plain,)* {
            const DENSE: bool = ::core::mem::size_of::<Self>() == 0 #(+ ::core::mem::size_of::<#types>())* #(&& <#types as __wire::Plain>::DENSE)*;
            const ANY_BYTES: bool = true #(&& <#types as __wire::Plain>::ANY_BYTES)*;

            #[inline(always)]
            fn check(__bytes: &[u8]) -> __Result<()> {
                #(<#types as __wire::Plain>::check(&__bytes[::core::mem::offset_of!(Self, #members)..][..::core::mem::size_of::<#types>()])?;)*
                __Result::Ok(())
            }

            #[inline(always)]
            fn store(&self, __bytes: &mut [u8]) {
                #(<#types as __wire::Plain>::store(&self.#members, &mut __bytes[::core::mem::offset_of!(Self, #members)..][..::core::mem::size_of::<#types>()]);)*
            }
        }
    }
}

fn twin(item: &DeriveInput, shape: &Fields, fields: &[Field], owned: &Ident) -> TokenStream {
    let (name, visibility) = (&item.ident, &item.vis);
    let named: Vec<_> =
        shape.iter().flat_map(|field| &field.ident).zip(fields.iter().map(|field| field.declared.owned())).collect();
    let declarations = shape.iter().zip(&named).map(|(field, (name, ty))| {
        let (docs, visibility) = (docs(&field.attrs), &field.vis);
        quote!(#(#docs)* #visibility #name: #ty)
    });
    let (doc, debug) = (format!("A [`{name}`] that owns what it refers to."), debug_if_possible(owned, &named));
    quote! {
        #[doc = #doc]
        #[allow(dead_code)]
        #visibility struct #owned { #(#declarations,)* }

        #[allow(dead_code)]
        impl #owned {
            /// The value as it can be sent. Objects are borrowed, and buffers shared.
            #visibility fn view(&self) -> #name<'_> where for<'x> #name<'static>: ::udi_channels::wire::Lend {
                <#name<'static> as ::udi_channels::wire::Lend>::lend(self)
            }
        }

        #debug
    }
}
