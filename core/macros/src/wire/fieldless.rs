//! `Wire` for an enum that has no fields and cannot grow: its discriminant.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::DeriveInput;

use super::enums::Variant;
use crate::types::{inline_always, text};

pub(super) fn expand(item: &DeriveInput, variants: &[Variant<'_>]) -> TokenStream {
    let name = &item.ident;
    let title = text(name);
    let inline = inline_always();
    let integer = super::repr(item)
        .filter(|repr| ["u8", "i8", "u16", "i16", "u32", "i32", "u64", "i64"].iter().any(|known| repr == known));
    let raw = integer.clone().unwrap_or(format_ident!("u32"));
    let raw = quote!(::core::primitive::#raw);
    let labels = variants.iter().map(Variant::wire_name);
    let variants: Vec<_> = variants.iter().map(|variant| variant.name).collect();
    let restore = super::restore_owned();
    // With an integer `repr`, the valid bytes are exactly the discriminants that `check` admits.
    let plain = integer.map(|_| {
        quote! {
            unsafe impl __wire::Plain for #name where for<'x> #name: ::core::marker::Copy {
                const DENSE: bool = ::core::mem::size_of::<Self>() == ::core::mem::size_of::<#raw>();
                const ANY_BYTES: bool = false;

                #inline
                fn check(__bytes: &[u8]) -> __Result<()> {
                    __variant(#raw::from_ne_bytes(*__bytes.first_chunk().ok_or(__Error::Truncated)?)).map(::core::mem::forget)
                }

                #inline
                fn store(&self, __bytes: &mut [u8]) {
                    __bytes.copy_from_slice(&__number(self).to_ne_bytes());
                }
            }
        }
    });
    quote! {
        #(assert!(#name::#variants as #raw as i128 == #name::#variants as i128, "a discriminant does not fit `u32`; give the enum a `repr`");)*

        #inline
        fn __number(__value: &#name) -> #raw {
            match __value { #(#name::#variants => #name::#variants as #raw,)* }
        }

        #inline
        fn __variant(__raw: #raw) -> __Result<#name> {
            #(if __raw == #name::#variants as #raw { return __Result::Ok(#name::#variants); })*
            __Result::Err(__Error::BadEnum { name: &#title, value: __raw as i64 })
        }

        impl __wire::Wire for #name {
            type View<'a> = Self;
            type Owned = Self;
            const LAYOUT: __Layout = <#raw as __wire::Wire>::LAYOUT;
            const IN_PLACE: ::core::option::Option<__wire::InPlace<Self>> = __wire::Probe::<Self>::IN_PLACE;

            #inline
            fn own(__view: Self) -> Self {
                __view
            }

            #restore

            #inline
            fn put(__view: Self, __writer: &mut __Writer<'_>, __cursor: &mut __Cursor) -> __Result<()> {
                <#raw as __wire::Wire>::put(__number(&__view), __writer, __cursor)
            }

            #inline
            fn get(__reader: &mut __Reader<'_>, __cursor: &mut __Cursor) -> __Result<Self> {
                <#raw as __wire::Wire>::get(__reader, __cursor).and_then(__variant)
            }

            fn label(__name: &str, __labels: &mut ::std::vec::Vec<__wire::Label>) {
                let names = __wire::Names::Enum(::std::vec![#((#labels, #name::#variants as #raw as u64),)*]);
                __labels.push(__wire::Label { names, ..__wire::Label::new(__name) });
            }
        }

        impl __wire::Lend for #name {
            fn lend(__owned: &Self) -> Self {
                match __owned { #(#name::#variants => #name::#variants,)* }
            }
        }

        impl __wire::Bits for #name {
            #inline
            fn bits(&self) -> u64 {
                __number(self) as u64
            }
        }

        #plain
    }
}
