//! `#[derive(Wire)]`.

mod enums;
mod fieldless;
mod fields;
mod growth;
mod header;
mod structs;

use proc_macro2::TokenStream;
use quote::quote;
use syn::punctuated::Punctuated;
use syn::{Data, DeriveInput, Error, Ident, Meta, Token};

use crate::checked::Aliases;

pub(crate) fn expand(item: &DeriveInput) -> syn::Result<TokenStream> {
    let mut aliases = Aliases::new(&item.ident);
    let (items, impls) = match &item.data {
        Data::Struct(data) => structs::expand(item, &data.fields, &mut aliases)?,
        Data::Enum(data) => {
            refuse_hidden_repr(item)?;
            (quote!(), enums::expand(item, data, &mut aliases)?)
        }
        Data::Union(data) => return Err(Error::new_spanned(data.union_token, "a union has no layout; use an enum")),
    };
    let aliases = aliases.declarations;
    Ok(quote! {
        #aliases
        #items
        #[allow(unused_variables, unused_imports, deprecated, clippy::type_complexity, clippy::type_repetition_in_bounds)]
        const _: () = {
            use ::udi_channels::frame::{FrameError as __Error, Reader as __Reader, Size as __Size, Writer as __Writer};
            use ::udi_channels::layout::{Code as __Code, Cursor as __Cursor, LayoutBuf as __Layout};
            use ::udi_channels::wire::{self as __wire, NotPlain as _};
            type __Result<T> = ::core::result::Result<T, __Error>;
            #impls
        };
    })
}

/// `Wire::restore` for a type that borrows nothing.
fn restore_owned() -> TokenStream {
    quote! {
        fn restore<'__v>(__copy: Self::View<'_>, _: &mut __wire::Borrows<'__v>) -> ::core::option::Option<Self::View<'__v>> {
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
