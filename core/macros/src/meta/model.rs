//! A metalanguage as both forms declare it.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{Attribute, Error, Expr, FnArg, Ident, ItemTrait, Pat, TraitItem, TraitItemFn, Visibility};

use super::returns::Returns;
use crate::options::{Place, wire_name};
use crate::types::{Declared, docs, text};

pub(super) struct Meta {
    pub(super) name: Option<String>,
    pub(super) first_vec_idx: u8,
    pub(super) rank: Option<Expr>,
    pub(super) vectors: Vec<Vector>,
    /// The declarations of the aliases that stand for its types.
    pub(super) aliases: TokenStream,
}

pub(super) struct Vector {
    pub(super) name: Ident,
    /// What its handler traits and its call enum are named after.
    pub(super) stem: Ident,
    pub(super) visibility: Visibility,
    pub(super) docs: Vec<Attribute>,
    pub(super) number: u8,
    pub(super) peer: Ident,
    pub(super) relationship: u8,
    pub(super) is_short: bool,
    pub(super) ops: Vec<Op>,
}

pub(super) struct Op {
    pub(super) name: Ident,
    pub(super) wire_name: String,
    /// The op that the user has written: a short form's replies belong to their request.
    pub(super) declared_as: String,
    pub(super) docs: Vec<Attribute>,
    /// `deprecated`, and those that set lints.
    pub(super) attributes: Vec<Attribute>,
    /// What a short form's request returns.
    pub(super) returns: Option<Returns>,
    /// For an exception op that exists only if a type turns out to be a `Result`, the constant that says so.
    pub(super) condition: Option<TokenStream>,
    /// A variant of `Category`.
    pub(super) category: &'static str,
    pub(super) flags: u8,
    pub(super) is_idempotent: bool,
    pub(super) has_cb: bool,
    /// The control block, if any, and then the arguments.
    pub(super) params: Vec<Param>,
    pub(super) completion: Option<Ident>,
    pub(super) exception: Option<Ident>,
    pub(super) preserve: Preserve,
    pub(super) style: Style,
}

pub(super) const ABORTABLE: u8 = 1;
pub(super) const RECOVERABLE: u8 = 2;
pub(super) const STATE_CHANGE: u8 = 4;

pub(super) struct Param {
    pub(super) name: Ident,
    pub(super) declared: Declared,
}

pub(super) enum Preserve {
    Always,
    Never,
    When { field: Ident, mask: Box<Expr>, value: Box<Expr> },
}

/// What a handler gets beyond the op's parameters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// Nothing, and it returns the answer.
    Bare,
    /// The context, and it returns the answer.
    Context,
    /// The context and, for a request, the reply.
    Later,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    OneWay,
    Request,
    Reply,
}

pub(super) fn camel(name: &str) -> String {
    name.split('_')
        .flat_map(|word| word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)))
        .collect()
}

impl Meta {
    /// The checks have made sure that there is one.
    pub(super) fn peer(&self, vector: &Vector) -> &Vector {
        self.vectors.iter().find(|other| other.name == vector.peer).unwrap_or(&self.vectors[0])
    }

    /// The peer's op named by a completion or exception link.
    pub(super) fn link(&self, vector: &Vector, link: &Option<Ident>) -> Option<&Op> {
        self.peer(vector).ops.iter().find(|op| Some(&op.name) == link.as_ref())
    }

    fn is_request(&self, vector: &Vector, op: &Op) -> bool {
        self.link(vector, &op.completion).is_some_and(|reply| reply.category != "Rdy")
    }

    /// The same rule as `MetaInfo::kind`.
    pub(super) fn kind(&self, vector: &Vector, op: &Op) -> Kind {
        let peer = self.peer(vector);
        let answers =
            |request: &Op| [&request.completion, &request.exception].iter().any(|link| link.as_ref() == Some(&op.name));
        match () {
            () if self.is_request(vector, op) => Kind::Request,
            () if peer.ops.iter().any(|request| answers(request) && self.is_request(peer, request)) => Kind::Reply,
            () => Kind::OneWay,
        }
    }

    /// The ops of `vector` that go to handlers, and whether each is a request.
    pub(super) fn handled<'a>(&'a self, vector: &'a Vector) -> impl Iterator<Item = (&'a Op, bool)> {
        let kinds = vector.ops.iter().map(move |op| (op, self.kind(vector, op)));
        kinds.filter(|(_, kind)| *kind != Kind::Reply).map(|(op, kind)| (op, kind == Kind::Request))
    }

    /// A request's completion op, and its exception op if it has one.
    pub(super) fn answers<'a>(&'a self, vector: &Vector, request: &'a Op) -> (&'a Op, Option<&'a Op>) {
        let find = |link| self.link(vector, link);
        (find(&request.completion).unwrap_or(request), find(&request.exception))
    }
}

impl Vector {
    /// The hidden type that stands for an op.
    pub(super) fn marker(&self, op: &Op) -> Ident {
        format_ident!("__{}_{}", self.name, text(&op.name))
    }

    pub(super) fn sender(&self) -> Ident {
        format_ident!("{}Sender", self.name)
    }

    pub(super) fn call(&self) -> Ident {
        format_ident!("{}Call", self.stem)
    }

    /// The type with which a request is answered.
    pub(super) fn reply(&self, request: &Op) -> Ident {
        let name = text(&request.name);
        match self.is_short {
            true => format_ident!("{}{}Reply", self.stem, camel(&name)),
            false => format_ident!(
                "{}Reply",
                camel(name.strip_suffix("_req").or(name.strip_suffix("_ind")).unwrap_or(&name))
            ),
        }
    }
}

impl Op {
    /// Reads the name, documentation and parameters.
    pub(super) fn new(method: &TraitItemFn, category: &'static str, style: Style) -> syn::Result<Self> {
        let signature = &method.sig;
        if let Some(body) = &method.default {
            return Err(Error::new_spanned(body, "an op has no body; end it with `;`, and put the code in a handler"));
        }
        if signature.asyncness.is_some() {
            return Err(Error::new_spanned(
                signature.asyncness,
                "leave out `async`: every op can be awaited, and gets an async handler trait too",
            ));
        }
        if !signature.generics.params.is_empty() {
            return Err(Error::new_spanned(
                &signature.generics,
                "an op has one fixed layout, so it cannot be generic; write `'_` for a lifetime",
            ));
        }
        let param = |input: &FnArg| match input {
            FnArg::Typed(typed) => match &*typed.pat {
                Pat::Ident(name) => Ok(Param {
                    name: name.ident.clone(),
                    declared: Declared::new(&typed.ty, &typed.attrs, Place::Parameter)?,
                }),
                other => Err(Error::new_spanned(other, "give this parameter a plain name")),
            },
            FnArg::Receiver(receiver) => {
                Err(Error::new_spanned(receiver, "leave out `self`: the generated sender and handler add it"))
            }
        };
        let params = signature.inputs.iter().map(param).collect::<syn::Result<_>>()?;
        let attributes = method.attrs.iter().filter(|attribute| is_passed_on(attribute)).cloned().collect();
        Ok(Self {
            docs: docs(&method.attrs),
            attributes,
            ..Self::bare(signature.ident.clone(), category, params, style)
        })
    }

    /// Takes `name = "…"`, and says whether `argument` was that.
    pub(super) fn take_name(&mut self, argument: &Expr) -> syn::Result<bool> {
        let Expr::Assign(assignment) = argument else { return Ok(false) };
        if word(&assignment.left).is_none_or(|key| key != "name") {
            return Ok(false);
        }
        self.wire_name = wire_name(&syn::parse2(assignment.right.to_token_stream())?)?;
        Ok(true)
    }

    pub(super) fn bare(name: Ident, category: &'static str, params: Vec<Param>, style: Style) -> Self {
        Self {
            wire_name: text(&name),
            declared_as: text(&name),
            name,
            docs: Vec::new(),
            attributes: Vec::new(),
            returns: None,
            condition: None,
            category,
            flags: 0,
            is_idempotent: false,
            has_cb: false,
            params,
            completion: None,
            exception: None,
            preserve: Preserve::Always,
            style,
        }
    }

    /// Its name as a type or variant.
    pub(super) fn title(&self) -> Ident {
        format_ident!("{}", camel(&text(&self.name)), span = self.name.span())
    }

    pub(super) fn names(&self) -> Vec<&Ident> {
        self.params.iter().map(|param| &param.name).collect()
    }

    /// Its parameters as one pattern or expression of the op's `Args` type.
    pub(super) fn packed(&self) -> TokenStream {
        pack(self.names())
    }

    /// Its documentation, or `otherwise` if it has none.
    pub(super) fn docs_or(&self, otherwise: &str) -> TokenStream {
        let docs = &self.docs;
        if docs.is_empty() { quote!(#[doc = #otherwise]) } else { quote!(#(#docs)*) }
    }

    /// Its documentation without aliases, which would clash if repeated.
    pub(super) fn summary(&self) -> TokenStream {
        let doc = format!("The op `{}`.", text(&self.name));
        quote!(#[doc = #doc])
    }
}

/// A tuple, unless there is exactly one item.
pub(super) fn pack<T: quote::ToTokens>(items: Vec<T>) -> TokenStream {
    if let [only] = &items[..] { quote!(#only) } else { quote!((#(#items,)*)) }
}

/// The methods of a trait that declares ops.
pub(super) fn methods(item: &ItemTrait) -> syn::Result<Vec<&TraitItemFn>> {
    if !item.generics.params.is_empty() || !item.supertraits.is_empty() {
        return Err(Error::new_spanned(
            &item.ident,
            "this trait only lists ops, so it takes no generics or supertraits",
        ));
    }
    let items = item.items.iter();
    items
        .map(|item| {
            if let TraitItem::Fn(method) = item {
                Ok(method)
            } else {
                Err(Error::new_spanned(item, "only ops (`fn`) belong here"))
            }
        })
        .collect()
}

fn is_passed_on(attribute: &Attribute) -> bool {
    ["deprecated", "allow"].iter().any(|name| attribute.path().is_ident(name))
}

/// The arguments of a method's `#[op(…)]` attributes. Attributes that mean nothing here are refused.
pub(super) fn op_arguments(method: &TraitItemFn) -> syn::Result<Vec<Expr>> {
    let mut found = Vec::new();
    for attribute in
        method.attrs.iter().filter(|attribute| !attribute.path().is_ident("doc") && !is_passed_on(attribute))
    {
        if attribute.path().is_ident("op") {
            found.extend(arguments(attribute)?);
        } else if !attribute.path().is_ident("udi") {
            let advice =
                "an op takes only documentation, `#[op(…)]`, `#[udi(…)]`, `#[cfg]`, `#[deprecated]` and `#[allow]`";
            return Err(Error::new_spanned(attribute, advice));
        } else if matches!(method.sig.output, syn::ReturnType::Default) {
            let advice = "`#[udi(…)]` on an op is for what it returns; put it on a parameter, or use `#[op(…)]`";
            return Err(Error::new_spanned(attribute, advice));
        }
    }
    Ok(found)
}

pub(super) fn arguments(attribute: &Attribute) -> syn::Result<Vec<Expr>> {
    attribute.parse_args_with(syn::punctuated::Punctuated::<Expr, syn::Token![,]>::parse_terminated).map(Vec::from_iter)
}

/// The expression as a single word.
pub(super) fn word(expression: &Expr) -> Option<&Ident> {
    if let Expr::Path(path) = expression { path.path.get_ident() } else { None }
}
