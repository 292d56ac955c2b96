//! `#[cfg]` and `#[cfg_attr]` on ops and their parameters.
//!
//! A macro cannot tell whether a condition holds. So the declaration is given back twice, once for
//! each answer, and the compiler expands only the one that applies.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::punctuated::Punctuated;
use syn::{Attribute, FnArg, Item, ItemTrait, Meta, Token, TraitItem, parse_quote};

/// Gives the two declarations, if `item` has any condition left.
pub(super) fn split(arguments: &TokenStream, item: &Item) -> syn::Result<Option<TokenStream>> {
    let mut first = None;
    retain(&mut item.clone(), &mut |attributes| {
        for attribute in attributes {
            first = first.take().or(parse(attribute)?.map(|conditional| conditional.condition));
        }
        Ok(true)
    })?;
    let Some(condition) = first else { return Ok(None) };
    let settled = |holds| {
        let mut item = item.clone();
        retain(&mut item, &mut |attributes| settle(attributes, &condition, holds)).map(|()| item)
    };
    let if_true = settled(true)?;
    let if_false = settled(false)?;
    Ok(Some(quote! {
        #[cfg(#condition)]
        #[::udi_channels::metalanguage(#arguments)]
        #if_true

        #[cfg(not(#condition))]
        #[::udi_channels::metalanguage(#arguments)]
        #if_false
    }))
}

struct Conditional {
    condition: TokenStream,
    /// The attributes of a `cfg_attr`.
    then: Option<Vec<Meta>>,
}

fn parse(attribute: &Attribute) -> syn::Result<Option<Conditional>> {
    if attribute.path().is_ident("cfg") {
        return Ok(Some(Conditional { condition: attribute.meta.require_list()?.tokens.clone(), then: None }));
    }
    if !attribute.path().is_ident("cfg_attr") {
        return Ok(None);
    }
    let mut parts = attribute.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)?.into_iter();
    Ok(Some(Conditional { condition: parts.next().into_token_stream(), then: Some(parts.collect()) }))
}

/// Applies what depends on `condition`. Says whether the attributes' owner stays.
fn settle(attributes: &mut Vec<Attribute>, condition: &TokenStream, holds: bool) -> syn::Result<bool> {
    for attribute in std::mem::take(attributes) {
        match parse(&attribute)?.filter(|found| found.condition.to_string() == condition.to_string()) {
            None => attributes.push(attribute),
            Some(Conditional { then: None, .. }) if !holds => return Ok(false),
            Some(Conditional { then: Some(then), .. }) if holds => {
                attributes.extend(then.iter().map(|meta| -> Attribute { parse_quote!(#[#meta]) }));
            }
            Some(_) => {}
        }
    }
    Ok(true)
}

type Judge<'a> = &'a mut dyn FnMut(&mut Vec<Attribute>) -> syn::Result<bool>;

/// Shows `stays` the attributes of each op and parameter, and removes those for which it says false.
fn retain(item: &mut Item, stays: Judge<'_>) -> syn::Result<()> {
    match item {
        Item::Trait(declaration) => retain_ops(declaration, stays),
        Item::Mod(module) => module.content.iter_mut().flat_map(|(_, items)| items).try_for_each(|item| match item {
            Item::Trait(vector) if vector.attrs.iter().any(|it| it.path().is_ident("ops")) => retain_ops(vector, stays),
            _ => Ok(()),
        }),
        _ => Ok(()),
    }
}

fn retain_ops(declaration: &mut ItemTrait, stays: Judge<'_>) -> syn::Result<()> {
    for mut item in std::mem::take(&mut declaration.items) {
        if let TraitItem::Fn(op) = &mut item {
            if !stays(&mut op.attrs)? {
                continue;
            }
            for mut input in std::mem::take(&mut op.sig.inputs) {
                if let FnArg::Typed(parameter) = &mut input
                    && !stays(&mut parameter.attrs)?
                {
                    continue;
                }
                op.sig.inputs.push(input);
            }
        }
        declaration.items.push(item);
    }
    Ok(())
}
