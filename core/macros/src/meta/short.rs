//! The short form: a trait of methods becomes two vectors.

use quote::format_ident;
use syn::{Error, ItemTrait, ReturnType, parse_quote};

use super::model::{ABORTABLE, Meta, Op, Param, Style, Vector, methods, op_arguments, word};
use super::returns::Returns;
use crate::checked::Aliases;
use crate::types::{Declared, docs, text};

const INITIATOR: u8 = 1;
const BIND_EXTERNAL_INTERNAL: u8 = 14;

pub(super) fn parse(meta: &mut Meta, item: &ItemTrait) -> syn::Result<()> {
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    let mut aliases = Aliases::new(&item.ident);
    for method in methods(item)? {
        let mut op = Op::new(method, "Ind", Style::Bare)?;
        op.params.iter_mut().for_each(|param| aliases.check(&mut param.declared));
        for argument in op_arguments(method)? {
            if op.take_name(&argument)? {
                continue;
            }
            match word(&argument).map(text).as_deref() {
                Some("abortable") => op.flags |= ABORTABLE,
                Some("idempotent") => op.is_idempotent = true,
                Some("later") => op.style = Style::Later,
                Some("context") if op.style == Style::Bare => op.style = Style::Context,
                _ => {
                    return Err(Error::new_spanned(
                        argument,
                        "the short form takes `context` or `later`, `abortable`, `idempotent`, and `name = \"…\"`",
                    ));
                }
            }
        }
        if let ReturnType::Type(_, returned) = &method.sig.output {
            let returns = Returns::new(returned, &method.attrs, &mut aliases)?;
            let ack = reply(&op, "ack", "Ack", "value", returns.value());
            let nak = returns
                .error()
                .map(|error| Op { condition: returns.condition(), ..reply(&op, "nak", "Nak", "error", error) });
            op.category = "Req";
            op.completion = Some(ack.name.clone());
            op.exception = nak.as_ref().map(|nak| nak.name.clone());
            op.returns = Some(returns);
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
    meta.aliases = aliases.declarations;
    meta.name.get_or_insert(snake(&text(&client)));
    Ok(())
}

/// One of the replies to `request`, with its only parameter.
fn reply(request: &Op, suffix: &str, category: &'static str, parameter: &str, declared: Declared) -> Op {
    let name = format_ident!("{}_{suffix}", text(&request.name));
    let parameters = vec![Param { name: format_ident!("{parameter}"), declared }];
    Op {
        wire_name: format!("{}_{suffix}", request.wire_name),
        declared_as: text(&request.name),
        ..Op::bare(name, category, parameters, Style::Bare)
    }
}

fn snake(name: &str) -> String {
    let letters = name.chars().enumerate();
    letters
        .flat_map(|(index, letter)| {
            (index > 0 && letter.is_uppercase()).then_some('_').into_iter().chain(letter.to_lowercase())
        })
        .collect()
}
