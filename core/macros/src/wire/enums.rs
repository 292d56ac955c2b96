//! `Wire` for an enum.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{DataEnum, DeriveInput, Error};

use crate::types::{hidden, text};

pub(super) fn expand(item: &DeriveInput, data: &DataEnum) -> syn::Result<TokenStream> {
    if data.variants.is_empty() {
        return Err(Error::new_spanned(&item.ident, "an enum with no variants can never be sent"));
    }
    if let Some(attribute) = item.attrs.iter().find(|attribute| attribute.path().is_ident("udi")) {
        return Err(Error::new_spanned(
            attribute,
            "an enum takes no options; choose its width with `#[repr(u8)]` or the like",
        ));
    }
    if data.variants.iter().all(|variant| matches!(variant.fields, syn::Fields::Unit)) {
        Ok(fieldless(item, data))
    } else {
        with_fields(item, data)
    }
}

fn fieldless(item: &DeriveInput, data: &DataEnum) -> TokenStream {
    let (name, title) = (&item.ident, text(&item.ident));
    let integer = super::repr(item)
        .filter(|repr| ["u8", "i8", "u16", "i16", "u32", "i32", "u64", "i64"].iter().any(|known| repr == known));
    let raw = integer.clone().unwrap_or(format_ident!("u32"));
    let raw = quote!(::core::primitive::#raw);
    let variants: Vec<_> = data.variants.iter().map(|variant| &variant.ident).collect();
    let labels = variants.iter().map(|variant| text(variant));
    let restore = super::restore_owned();
    // With an integer `repr`, the valid bytes are exactly the discriminants that `check` admits.
    let plain = integer.map(|_| {
        quote! {
            unsafe impl __wire::Plain for #name where for<'x> #name: ::core::marker::Copy {
                const DENSE: bool = ::core::mem::size_of::<Self>() == ::core::mem::size_of::<#raw>();
                const ANY_BYTES: bool = false;

                #[inline(always)]
                fn check(__bytes: &[u8]) -> __Result<()> {
                    __variant(#raw::from_ne_bytes(*__bytes.first_chunk().ok_or(__Error::Truncated)?)).map(::core::mem::forget)
                }

                #[inline(always)]
                fn store(&self, __bytes: &mut [u8]) {
                    __bytes.copy_from_slice(&__number(self).to_ne_bytes());
                }
            }
        }
    });
    quote! {
        #(assert!(#name::#variants as #raw as i128 == #name::#variants as i128, "a discriminant does not fit `u32`; give the enum a `repr`");)*

        #[inline(always)]
        fn __number(__value: &#name) -> #raw {
            match __value { #(#name::#variants => #name::#variants as #raw,)* }
        }

        #[inline(always)]
        fn __variant(__raw: #raw) -> __Result<#name> {
            #(if __raw == #name::#variants as #raw { return __Result::Ok(#name::#variants); })*
            __Result::Err(__Error::BadEnum { name: &#title, value: __raw as i64 })
        }

        impl __wire::Wire for #name {
            type View<'a> = Self;
            type Owned = Self;
            const LAYOUT: __Layout = <#raw as __wire::Wire>::LAYOUT;

            #[inline(always)]
            fn own(__view: Self) -> Self {
                __view
            }

            #restore

            #[inline(always)]
            fn put(__view: Self, __writer: &mut __Writer<'_>, __cursor: &mut __Cursor) -> __Result<()> {
                <#raw as __wire::Wire>::put(__number(&__view), __writer, __cursor)
            }

            #[inline(always)]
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
            #[inline(always)]
            fn bits(&self) -> u64 {
                __number(self) as u64
            }
        }

        #plain
    }
}

fn with_fields(item: &DeriveInput, data: &DataEnum) -> syn::Result<TokenStream> {
    let (name, title) = (&item.ident, text(&item.ident));
    if !item.generics.params.is_empty() || data.variants.len() > 256 {
        return Err(Error::new_spanned(
            name,
            "an enum with fields must own them (`String`, `Vec`), and have at most 256 variants",
        ));
    }
    let [mut pointers, mut directs, mut tags, mut measures, mut puts, mut reads, mut builds, mut names, mut labels] =
        std::array::from_fn(|_| Vec::new());
    for (tag, variant) in (0..=u8::MAX).zip(&data.variants) {
        let (ident, title, fields) = (&variant.ident, text(&variant.ident), super::fields(&variant.fields)?);
        let (members, bindings): (Vec<_>, Vec<_>) = fields.iter().map(|field| (&field.member, &field.binding)).unzip();
        let pattern = quote!(#name::#ident { #(#members: #bindings,)* });
        tags.push(quote!(#name::#ident { .. } => #tag));
        names.push(quote!((#title, #tag as u64)));
        if fields.is_empty() {
            measures.push(quote!(#pattern => {}));
            puts.push(quote!(#pattern => {}));
            builds.push(quote!(#tag => #pattern));
            continue;
        }
        let wires = fields.iter().map(|field| &field.declared.wire);
        let (record, read) = (quote!((#(#wires,)*)), hidden(&format!("variant{tag}")));
        let pointer = quote!(<::core::option::Option<#record> as __wire::Wire>);
        let [measure, label] = [quote!(measure), quote!(label)]
            .map(|item| fields.iter().map(|field| field.declared.item(item.clone())).collect::<Vec<_>>());
        let (index, field_names) = (pointers.len(), fields.iter().map(|field| &field.label));
        measures.push(quote!(#pattern => {
            __size.object(const { <#record as __wire::Wire>::LAYOUT.extent().size })?;
            #(#measure(#bindings, __size)?;)*
        }));
        puts.push(quote!(#pattern => #pointer::put(::core::option::Option::Some((#(#bindings,)*)), __writer, &mut __places[#index])?));
        reads.push(quote!(let #read = #pointer::get(__reader, __cursor)?;));
        builds.push(quote!(#tag => {
            let (#(#bindings,)*) = #read.ok_or(__Error::Null { at: __at })?;
            #pattern
        }));
        labels.push(quote! {
            let mut __record = __wire::Label::new(#title);
            #(#label(#field_names, &mut __record.members);)*
            __label.members.push(__record);
        });
        directs.push(quote!(#pointer::DIRECT));
        pointers.push(quote!(#pointer::LAYOUT));
    }
    let count = pointers.len();
    let restore = super::restore_owned();
    Ok(quote! {
        impl __wire::Wire for #name {
            type View<'a> = Self;
            type Owned = Self;
            const LAYOUT: __Layout = <u8 as __wire::Wire>::LAYOUT #(.then(&#pointers))* .record();
            const DIRECT: bool = true #(&& #directs)*;

            fn own(__view: Self) -> Self {
                __view
            }

            #restore

            fn measure(__view: &Self, __size: &mut __Size) -> __Result<()> {
                match __view { #(#measures,)* }
                __Result::Ok(())
            }

            fn put(__view: Self, __writer: &mut __Writer<'_>, __cursor: &mut __Cursor) -> __Result<()> {
                let __cursor = &mut __Cursor::at(__cursor.place(const { <Self as __wire::Wire>::LAYOUT.extent() }));
                <u8 as __wire::Wire>::put(match __view { #(#tags,)* }, __writer, __cursor)?;
                let mut __places = [*__cursor; #count];
                for __place in &mut __places {
                    *__place = *__cursor;
                    __writer.word(__cursor, 0)?;
                }
                match __view { #(#puts,)* }
                __Result::Ok(())
            }

            fn get(__reader: &mut __Reader<'_>, __cursor: &mut __Cursor) -> __Result<Self> {
                let __at = __cursor.place(const { <Self as __wire::Wire>::LAYOUT.extent() }) as u32;
                let __cursor = &mut __Cursor::at(__at as usize);
                let __tag = <u8 as __wire::Wire>::get(__reader, __cursor)?;
                #(#reads)*
                __Result::Ok(match __tag {
                    #(#builds,)*
                    #[allow(unreachable_patterns)]
                    _ => return __Result::Err(__Error::BadEnum { name: &#title, value: __tag.into() }),
                })
            }

            fn label(__name: &str, __labels: &mut ::std::vec::Vec<__wire::Label>) {
                let mut __label = __wire::Label::new(__name);
                __label.members.push(__wire::Label { names: __wire::Names::Enum(::std::vec![#(#names,)*]), ..__wire::Label::new("variant") });
                #(#labels)*
                __labels.push(__label);
            }
        }

        impl __wire::Lend for #name where for<'x> #name: ::core::clone::Clone {
            fn lend(__owned: &Self) -> Self {
                ::core::clone::Clone::clone(__owned)
            }
        }
    })
}
