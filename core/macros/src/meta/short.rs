//! The short form: a trait of methods becomes two vectors.

use quote::format_ident;
use syn::{Error, GenericArgument, ItemTrait, PathArguments, ReturnType, Type, parse_quote};

use super::model::{ABORTABLE, Meta, Op, Param, Style, Vector, methods, op_arguments, word};
use crate::types::{Declared, bare, docs, last_segment, text};

const INITIATOR: u8 = 1;
const BIND_EXTERNAL_INTERNAL: u8 = 14;

pub(super) fn parse(meta: &mut Meta, item: &ItemTrait) -> syn::Result<()> {
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    for method in methods(item)? {
        let mut op = Op::new(method, "Ind", Style::Bare)?;
        for argument in op_arguments(method)? {
            match word(&argument).map(text).as_deref() {
                Some("abortable") => op.flags |= ABORTABLE,
                Some("later") => op.style = Style::Later,
                Some("context") if op.style == Style::Bare => op.style = Style::Context,
                _ => {
                    return Err(Error::new_spanned(
                        argument,
                        "the short form takes `context` or `later`, and `abortable`",
                    ));
                }
            }
        }
        if let ReturnType::Type(_, returned) = &method.sig.output {
            let (value, error) = split_result(returned)?;
            let reply = |suffix: &str, category, name: &str, ty| {
                let param = Param { name: format_ident!("{name}"), declared: Declared::new(ty, &[])? };
                syn::Result::Ok(Op::bare(
                    format_ident!("{}_{suffix}", text(&op.name)),
                    category,
                    vec![param],
                    Style::Bare,
                ))
            };
            let (ack, nak) = (
                reply("ack", "Ack", "value", value)?,
                error.map(|error| reply("nak", "Nak", "error", error)).transpose()?,
            );
            (op.category, op.completion, op.exception) =
                ("Req", Some(ack.name.clone()), nak.as_ref().map(|nak| nak.name.clone()));
            replies.extend([ack].into_iter().chain(nak));
        }
        requests.push(op);
    }
    let (client, server) = (item.ident.clone(), format_ident!("{}Server", item.ident));
    let vector = |name: &syn::Ident, peer: &syn::Ident, number, ops| Vector {
        name: name.clone(),
        stem: client.clone(),
        visibility: item.vis.clone(),
        docs: docs(&item.attrs),
        number,
        peer: peer.clone(),
        relationship: BIND_EXTERNAL_INTERNAL,
        is_short: true,
        ops,
    };
    let server_doc = format!("The serving side of [`{client}`].");
    meta.vectors = vec![
        Vector { docs: vec![parse_quote!(#[doc = #server_doc])], ..vector(&server, &client, 1, requests) },
        Vector { relationship: INITIATOR | BIND_EXTERNAL_INTERNAL, ..vector(&client, &server, 2, replies) },
    ];
    meta.name.get_or_insert(snake(&text(&client)));
    Ok(())
}

/// `T` and `E` of a `Result<T, E>`, or the type alone.
fn split_result(returned: &Type) -> syn::Result<(&Type, Option<&Type>)> {
    let Some(result) = last_segment(returned).filter(|segment| segment.ident == "Result") else {
        return Ok((bare(returned), None));
    };
    if let PathArguments::AngleBracketed(arguments) = &result.arguments
        && let [GenericArgument::Type(value), GenericArgument::Type(error)] =
            arguments.args.iter().collect::<Vec<_>>()[..]
    {
        return Ok((value, Some(error)));
    }
    Err(Error::new_spanned(returned, "write both types, as in `Result<T, MyError>`, where `MyError` derives `Wire`"))
}

fn snake(name: &str) -> String {
    let letters = name.chars().enumerate();
    letters
        .flat_map(|(index, letter)| {
            (index > 0 && letter.is_uppercase()).then_some('_').into_iter().chain(letter.to_lowercase())
        })
        .collect()
}
