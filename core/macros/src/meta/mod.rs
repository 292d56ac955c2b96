//! `#[metalanguage]`: parse either form into one model, check it, and generate from it.

mod check;
mod conditions;
mod handlers;
mod long;
mod model;
mod replies;
mod returns;
mod senders;
mod short;
mod tables;

use proc_macro2::TokenStream;
use quote::quote;
use syn::parse::Parser;
use syn::{Error, Item, LitInt, LitStr};

use model::Meta;

pub(crate) fn expand(arguments: TokenStream, item: TokenStream) -> syn::Result<TokenStream> {
    let mut meta = Meta { name: None, first_vec_idx: 1, rank: None, vectors: Vec::new(), aliases: TokenStream::new() };
    let settings = syn::meta::parser(|setting| {
        if setting.path.is_ident("name") {
            meta.name = Some(setting.value()?.parse::<LitStr>()?.value());
        } else if setting.path.is_ident("first_vec_idx") {
            let first: LitInt = setting.value()?.parse()?;
            meta.first_vec_idx = first
                .base10_parse()
                .ok()
                .filter(|first| *first <= 1)
                .ok_or(Error::new(first.span(), "expected 0 or 1"))?;
        } else if setting.path.is_ident("rank") {
            meta.rank = Some(setting.value()?.parse()?);
        } else {
            return Err(setting.error("expected `name = \"…\"`, `first_vec_idx = 0` or `rank = function`"));
        }
        Ok(())
    });
    settings.parse2(arguments.clone())?;
    let item = syn::parse2(item)?;
    if let Some(both) = conditions::split(&arguments, &item)? {
        return Ok(both);
    }
    match item {
        Item::Trait(item) => {
            short::parse(&mut meta, &item)?;
            generate(&meta)
        }
        Item::Mod(mut module) => {
            long::parse(&mut meta, &mut module)?;
            let generated = generate(&meta)?;
            module.content.iter_mut().for_each(|(_, items)| items.push(Item::Verbatim(generated.clone())));
            Ok(quote!(#module))
        }
        other => {
            Err(Error::new_spanned(other, "put `#[metalanguage]` on a trait (short form) or a module (long form)"))
        }
    }
}

fn generate(meta: &Meta) -> syn::Result<TokenStream> {
    check::check(meta)?;
    let parts = meta.vectors.iter().flat_map(|vector| {
        [senders::generate(meta, vector), replies::generate(meta, vector), handlers::generate(meta, vector)]
    });
    Ok(parts.chain([meta.aliases.clone(), tables::generate(meta)]).collect())
}
