//! `#[derive(Wire)]`.

mod enums;
mod structs;

use proc_macro2::TokenStream;
use quote::quote;
use syn::punctuated::Punctuated;
use syn::{Data, DeriveInput, Error, Ident, Member, Meta, Token};

use crate::types::{Declared, hidden, text};

pub(crate) fn expand(item: &DeriveInput) -> syn::Result<TokenStream> {
    let generics = &item.generics;
    if generics.params.len() > generics.lifetimes().count().min(1) {
        return Err(Error::new_spanned(
            generics,
            "a `Wire` type has one fixed layout: it may have one lifetime, and no other parameter",
        ));
    }
    let (items, impls) = match &item.data {
        Data::Struct(data) => structs::expand(item, &data.fields)?,
        Data::Enum(data) => {
            refuse_hidden_repr(item)?;
            (quote!(), enums::expand(item, data)?)
        }
        Data::Union(data) => return Err(Error::new_spanned(data.union_token, "a union has no layout; use an enum")),
    };
    Ok(quote! {
        #items
        const _: () = {
            use ::udi_channels::frame::{FrameError as __Error, Reader as __Reader, Size as __Size, Writer as __Writer};
            use ::udi_channels::layout::{Cursor as __Cursor, LayoutBuf as __Layout};
            use ::udi_channels::wire as __wire;
            type __Result<T> = ::core::result::Result<T, __Error>;
            #impls
        };
    })
}

/// A field of a struct or a variant.
struct Field {
    member: Member,
    /// A variable for its value.
    binding: Ident,
    label: String,
    declared: Declared,
}

fn fields(fields: &syn::Fields) -> syn::Result<Vec<Field>> {
    let field = |(index, (field, member)): (usize, (&syn::Field, Member))| {
        let label = field.ident.as_ref().map_or(format!("_{index}"), text);
        Ok(Field {
            member,
            binding: hidden(&format!("field{index}")),
            label,
            declared: Declared::new(&field.ty, &field.attrs)?,
        })
    };
    fields.iter().zip(fields.members()).enumerate().map(field).collect()
}

/// `Wire::restore` for a type that borrows nothing.
fn restore_owned() -> TokenStream {
    quote! {
        fn restore<'a>(__copy: Self::View<'_>, _: &mut __wire::Borrows<'a>) -> ::core::option::Option<Self::View<'a>> {
            ::core::option::Option::Some(__copy)
        }
    }
}

/// The compiler also takes `r#repr` for `repr`, and [`repr`] does not. Alignment that is added that
/// way shows in the type's size, which the generated code checks. Anything else could change what
/// the bytes mean unnoticed.
fn refuse_hidden_repr(item: &DeriveInput) -> syn::Result<()> {
    if repr(item).is_none() {
        return Ok(());
    }
    let hidden = item.attrs.iter().filter(|attribute| attribute.path().is_ident("r#repr"));
    for attribute in hidden {
        let words = attribute.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)?;
        if !words.iter().all(|word| word.path().is_ident("align")) {
            return Err(Error::new_spanned(attribute, "this conflicts with the type's other `repr`; keep one of them"));
        }
    }
    Ok(())
}

/// The type's `repr`, if that is a single word.
fn repr(item: &DeriveInput) -> Option<Ident> {
    let lists = item.attrs.iter().filter(|attribute| attribute.path().is_ident("repr"));
    let words = lists
        .flat_map(|list| list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated).unwrap_or_default());
    match &words.collect::<Vec<_>>()[..] {
        [Meta::Path(word)] => word.get_ident().cloned(),
        _ => None,
    }
}
