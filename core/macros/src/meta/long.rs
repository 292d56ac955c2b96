//! The long form: a module whose traits are ops vectors.

use syn::{Attribute, BinOp, Error, Expr, ExprLit, Ident, Item, ItemMod, ItemTrait, Lit, ReturnType, TraitItemFn};

use super::model::{
    ABORTABLE, Meta, Op, Preserve, RECOVERABLE, STATE_CHANGE, Style, Vector, arguments, methods, op_arguments, word,
};
use crate::checked::Aliases;
use crate::types::{docs, text};

const CATEGORIES: [&str; 6] = ["Req", "Ack", "Nak", "Ind", "Res", "Rdy"];
const RELATIONSHIPS: [&str; 5] = ["initiator", "bind", "external", "internal", "single"];

/// Takes the vectors out of the module, and leaves its other items.
pub(super) fn parse(meta: &mut Meta, module: &mut ItemMod) -> syn::Result<()> {
    meta.name.get_or_insert(text(&module.ident));
    let Some((_, items)) = &mut module.content else {
        return Err(Error::new_spanned(&module.ident, "write the module's body in place"));
    };
    for item in std::mem::take(items) {
        let Item::Trait(declaration) = &item else {
            items.push(item);
            continue;
        };
        match declaration.attrs.iter().find(|attribute| attribute.path().is_ident("ops")) {
            Some(attribute) => meta.vectors.push(vector(declaration, attribute, meta.first_vec_idx)?),
            None => items.push(item),
        }
    }
    let mut aliases = Aliases::new(&module.ident);
    for param in meta.vectors.iter_mut().flat_map(|vector| &mut vector.ops).flat_map(|op| &mut op.params) {
        aliases.check(&mut param.declared);
    }
    meta.aliases = aliases.declarations;
    if meta.vectors.is_empty() {
        return Err(Error::new_spanned(
            &module.ident,
            "declare two traits here, each marked `#[ops(NUMBER, peer = Other)]`",
        ));
    }
    Ok(())
}

fn number(expression: &Expr) -> Option<syn::Result<u8>> {
    if let Expr::Lit(ExprLit { lit: Lit::Int(number), .. }) = expression { Some(number.base10_parse()) } else { None }
}

/// The two words of `key = value`.
fn assignment(expression: &Expr) -> Option<(String, &Ident)> {
    let Expr::Assign(assignment) = expression else { return None };
    Some((text(word(&assignment.left)?), word(&assignment.right)?))
}

fn vector(item: &ItemTrait, attribute: &Attribute, first_vec_idx: u8) -> syn::Result<Vector> {
    let (mut ops_num, mut peer, mut relationship) = (None, None, 0);
    for argument in arguments(attribute)? {
        let bit = word(&argument).and_then(|word| RELATIONSHIPS.iter().position(|known| word == known));
        match (number(&argument), assignment(&argument), bit) {
            (Some(number), ..) => ops_num = Some(number?),
            (_, Some((key, name)), _) if key == "peer" => peer = Some(name.clone()),
            (.., Some(bit)) => relationship |= 1 << bit,
            _ => {
                return Err(Error::new_spanned(
                    argument,
                    "expected a number, `peer = Other`, `initiator`, `bind`, `external`, `internal` or `single`",
                ));
            }
        }
    }
    let (Some(number @ 1..), Some(peer)) = (ops_num, peer) else {
        return Err(Error::new_spanned(attribute, "write `#[ops(NUMBER, peer = Other)]`, with a number from 1"));
    };
    let ops = methods(item)?.into_iter().zip(usize::from(first_vec_idx)..).map(|(method, vec_idx)| op(method, vec_idx));
    Ok(Vector {
        name: item.ident.clone(),
        stem: item.ident.clone(),
        visibility: item.vis.clone(),
        docs: docs(&item.attrs),
        number,
        peer,
        relationship,
        is_short: false,
        ops: ops.collect::<syn::Result<_>>()?,
    })
}

fn category(name: &str) -> Option<&'static str> {
    CATEGORIES.into_iter().find(|category| category.to_lowercase() == name)
}

fn op(method: &TraitItemFn, vec_idx: usize) -> syn::Result<Op> {
    if let ReturnType::Type(_, returned) = &method.sig.output {
        return Err(Error::new_spanned(
            returned,
            "in the long form a reply is an op of its own; name it with `#[op(completion = …)]`",
        ));
    }
    let mut op = Op::new(
        method,
        text(&method.sig.ident).rsplit('_').next().and_then(category).unwrap_or_default(),
        Style::Later,
    )?;
    op.has_cb = op.params.first().is_some_and(|param| param.name == "cb");
    for argument in op_arguments(method)? {
        let fail = |message: String| Err(Error::new_spanned(&argument, message));
        if op.take_name(&argument)? {
            continue;
        }
        if let Some(number) = number(&argument) {
            if usize::from(number?) != vec_idx {
                return fail(format!(
                    "this op's place gives it `vec_idx` {vec_idx}; list the ops in order, with no gaps"
                ));
            }
        } else if let Some((key, name)) = assignment(&argument) {
            match (&*key, category(&text(name))) {
                ("completion", _) => op.completion = Some(name.clone()),
                ("exception", _) => op.exception = Some(name.clone()),
                ("category", Some(category)) => op.category = category,
                _ => return fail("expected `completion = op`, `exception = op`, or `category =` one of `req`, `ack`, `nak`, `ind`, `res`, `rdy`".into()),
            }
        } else if let Some(rule) = preserve(&argument) {
            op.preserve = rule?;
        } else if word(&argument).is_some_and(|word| word == "idempotent") {
            op.is_idempotent = true;
        } else {
            op.flags |=
                match word(&argument).map(text).as_deref() {
                    Some("abortable") => ABORTABLE,
                    Some("recoverable") => RECOVERABLE,
                    Some("state_change") => STATE_CHANGE,
                    _ => return fail(
                        "expected a number, `abortable`, `idempotent`, `recoverable`, `state_change`, `preserve(…)` or `key = value`"
                            .into(),
                    ),
                };
        }
    }
    if op.category.is_empty() {
        return Err(Error::new_spanned(
            &op.name,
            "end the name with `_req`, `_ack`, `_nak`, `_ind`, `_res` or `_rdy`, or add `#[op(category = …)]`",
        ));
    }
    Ok(op)
}

fn preserve(argument: &Expr) -> Option<syn::Result<Preserve>> {
    let Expr::Call(call) = argument else { return None };
    word(&call.func).filter(|word| *word == "preserve")?;
    let rule = || match call.args.first().filter(|_| call.args.len() == 1)? {
        Expr::Binary(test) if matches!(test.op, BinOp::Eq(_)) => match &*test.left {
            Expr::Binary(masked) if matches!(masked.op, BinOp::BitAnd(_)) => Some(Preserve::When {
                field: word(&masked.left)?.clone(),
                mask: masked.right.clone(),
                value: test.right.clone(),
            }),
            _ => None,
        },
        other if word(other)? == "never" => Some(Preserve::Never),
        other => (word(other)? == "always").then_some(Preserve::Always),
    };
    Some(rule().ok_or(Error::new_spanned(argument, "expected `preserve(never)` or `preserve(field & MASK == VALUE)`")))
}
