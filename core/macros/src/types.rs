//! A declared field or parameter, and the types that follow from it.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, GenericArgument, Generics, Ident, Lifetime, PathArguments, Type, parse_quote_spanned};

use crate::options::{Options, Place};

/// A declared type, and the `Wire` type that stands for it.
#[derive(Clone)]
pub(crate) struct Declared {
    pub(crate) ty: Type,
    pub(crate) wire: Type,
    pub(crate) options: Options,
}

/// Gives every borrow the same lifetime.
struct Relife {
    lifetime: Lifetime,
    has_found_any: bool,
}

impl VisitMut for Relife {
    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        *lifetime = self.lifetime.clone();
        self.has_found_any = true;
    }

    fn visit_type_reference_mut(&mut self, reference: &mut syn::TypeReference) {
        reference.lifetime.get_or_insert(self.lifetime.clone());
        visit_mut::visit_type_reference_mut(self, reference);
    }

    fn visit_type_mut(&mut self, ty: &mut Type) {
        // Its items borrow their own slots, and not that of the call.
        if let Some(parameters) = stream_parameters(ty) {
            return parameters.for_each(|parameter| *parameter = wire_type(parameter, false));
        }
        match cow(ty) {
            // It owns what it has received.
            Some((Some(lifetime), _)) if lifetime.ident == "static" => return,
            Some((None, _)) => {
                if let Type::Path(path) = ty
                    && let Some(PathArguments::AngleBracketed(list)) =
                        path.path.segments.last_mut().map(|last| &mut last.arguments)
                {
                    list.args.insert(0, GenericArgument::Lifetime(self.lifetime.clone()));
                }
            }
            _ => {}
        }
        visit_mut::visit_type_mut(self, ty);
    }
}

/// `ty` with every lifetime replaced by `name`, and whether it had any.
fn relife(ty: &Type, name: &str) -> (Type, bool) {
    let mut ty = ty.clone();
    let mut visitor = Relife { lifetime: Lifetime::new(name, Span::call_site()), has_found_any: false };
    visitor.visit_type_mut(&mut ty);
    (ty, visitor.has_found_any)
}

fn borrows(ty: &Type) -> bool {
    relife(ty, "'static").1
}

/// The lifetime and the target of a `Cow`.
fn cow(ty: &Type) -> Option<(Option<&Lifetime>, &Type)> {
    let PathArguments::AngleBracketed(list) = &last_segment(ty).filter(|last| last.ident == "Cow")?.arguments else {
        return None;
    };
    match Vec::from_iter(&list.args)[..] {
        [GenericArgument::Lifetime(lifetime), GenericArgument::Type(target)] => Some((Some(lifetime), target)),
        [GenericArgument::Type(target)] => Some((None, target)),
        _ => None,
    }
}

/// The types of a stream's items and error, if `ty` is one.
fn stream_parameters(ty: &mut Type) -> Option<impl Iterator<Item = &mut Type>> {
    let Type::Path(path) = ty else { return None };
    let last = path.path.segments.last_mut().filter(|last| last.ident == "Streaming")?;
    let PathArguments::AngleBracketed(list) = &mut last.arguments else { return None };
    // A user's type of that name may have a lifetime.
    if !list.args.iter().all(|argument| matches!(argument, GenericArgument::Type(_))) {
        return None;
    }
    Some(
        list.args
            .iter_mut()
            .filter_map(|argument| if let GenericArgument::Type(ty) = argument { Some(ty) } else { None }),
    )
}

/// Puts a stand-in for each type whose own impl of `Wire` cannot borrow, since it must not depend on a lifetime.
struct StandIns {
    /// Whether the stand-ins are to be types that can be lent, with the same layout and owned form.
    is_for_lending: bool,
}

impl VisitMut for StandIns {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        let span = ty.span();
        if stream_parameters(ty).is_some() {
            return;
        }
        if let Some((_, target)) = cow(ty).filter(|_| borrows(ty)) {
            *ty = parse_quote_spanned!(span=> ::udi_channels::wire::BorrowedCow<#target>);
        } else if let Type::Reference(reference) = ty
            && borrows(&reference.elem)
        {
            *ty = match (bare(&reference.elem), self.is_for_lending) {
                (Type::Slice(syn::TypeSlice { elem, .. }), true) => parse_quote_spanned!(span=> ::std::vec::Vec<#elem>),
                (Type::Slice(syn::TypeSlice { elem, .. }), false) => {
                    parse_quote_spanned!(span=> ::udi_channels::wire::SliceOfViews<#elem>)
                }
                (target, true) => parse_quote_spanned!(span=> (#target)),
                (target, false) => parse_quote_spanned!(span=> ::udi_channels::wire::RefToView<#target>),
            };
        }
        visit_mut::visit_type_mut(self, ty);
    }
}

fn wire_type(ty: &Type, is_for_lending: bool) -> Type {
    let mut ty = ty.clone();
    StandIns { is_for_lending }.visit_type_mut(&mut ty);
    relife(&ty, "'static").0
}

impl Declared {
    pub(crate) fn new(ty: &Type, attributes: &[Attribute], place: Place) -> syn::Result<Self> {
        Self::with(ty, Options::parse(attributes, place)?)
    }

    pub(crate) fn with(ty: &Type, options: Options) -> syn::Result<Self> {
        if let Type::Reference(reference) = bare(ty)
            && reference.mutability.is_some()
        {
            return Err(syn::Error::new_spanned(
                ty,
                "a call cannot carry `&mut`; take `&`, and put the result in the reply",
            ));
        }
        Ok(Self { ty: ty.clone(), wire: wire_type(options.repr.as_ref().unwrap_or(ty), false), options })
    }

    pub(crate) fn borrows(&self) -> bool {
        borrows(&self.ty)
    }

    /// The type as it is sent and handled, borrowing for `lifetime`.
    pub(crate) fn view(&self, lifetime: &str) -> Type {
        relife(&self.ty, lifetime).0
    }

    /// The type once it no longer borrows the slot.
    pub(crate) fn owned(&self) -> TokenStream {
        self.plainly_owned().unwrap_or_else(|| self.item(quote!(Owned)))
    }

    /// The same, if it can be written without `Wire`.
    pub(crate) fn plainly_owned(&self) -> Option<TokenStream> {
        match bare(&self.ty) {
            _ if !self.borrows() => Some(self.view("'static").to_token_stream()),
            Type::Reference(reference) if !borrows(&reference.elem) => match bare(&reference.elem) {
                Type::Slice(syn::TypeSlice { elem, .. }) => Some(quote!(::std::vec::Vec<#elem>)),
                Type::Path(path) if path.path.is_ident("str") => Some(quote!(::std::string::String)),
                _ => None,
            },
            _ => None,
        }
    }

    /// `<Wire type as Wire>::item`, placed so that an error points at the declaration.
    pub(crate) fn item(&self, item: TokenStream) -> TokenStream {
        let wire = &self.wire;
        quote_spanned!(self.ty.span()=> <#wire as ::udi_channels::Wire>::#item)
    }

    /// The `Wire` type through which the owned form is sent again.
    pub(crate) fn lender(&self) -> Type {
        wire_type(self.options.repr.as_ref().unwrap_or(&self.ty), true)
    }

    /// Its row in a table of labels. `name` is the one that it has in Rust.
    pub(crate) fn field(&self, name: &str) -> TokenStream {
        let Options { is_secret, version, .. } = &self.options;
        let name = self.options.name.as_deref().unwrap_or(name);
        let label = self.item(quote!(label));
        let version = match version {
            Some(version) => quote!(::core::option::Option::Some(#version)),
            None => quote!(::core::option::Option::None),
        };
        quote!(::udi_channels::wire::Field { name: #name, label: #label, is_secret: #is_secret, version: #version })
    }

    /// Whether the type's last path segment is `name`.
    pub(crate) fn is_named(&self, name: &str) -> bool {
        last_segment(&self.ty).is_some_and(|segment| segment.ident == name)
    }

    /// Whether it is `&[u8]`, with no other layout chosen.
    pub(crate) fn is_bytes(&self) -> bool {
        let Type::Reference(reference) = bare(self.options.repr.as_ref().unwrap_or(&self.ty)) else { return false };
        matches!(bare(&reference.elem), Type::Slice(slice) if last_segment(&slice.elem).is_some_and(|item| item.ident == "u8"))
    }
}

/// Whether any identifier in `tokens` is `wanted`.
pub(crate) fn mentions(tokens: impl ToTokens, wanted: &dyn Fn(&Ident) -> bool) -> bool {
    tokens.into_token_stream().into_iter().any(|token| match token {
        TokenTree::Ident(name) => wanted(&name),
        TokenTree::Group(group) => mentions(group.stream(), wanted),
        _ => false,
    })
}

/// The type without the invisible brackets that `macro_rules` leaves.
pub(crate) fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}

pub(crate) fn last_segment(ty: &Type) -> Option<&syn::PathSegment> {
    if let Type::Path(path) = bare(ty) { path.path.segments.last() } else { None }
}

/// A name that cannot clash with one of the user's.
pub(crate) fn hidden(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

pub(crate) fn text(name: &Ident) -> String {
    name.unraw().to_string()
}

/// The attributes that document an item.
pub(crate) fn docs(attributes: &[Attribute]) -> Vec<Attribute> {
    attributes.iter().filter(|attribute| attribute.path().is_ident("doc")).cloned().collect()
}

/// For small functions on the fast path. A build without optimisation would only grow by it.
pub(crate) fn inline_always() -> TokenStream {
    quote!(#[cfg_attr(not(debug_assertions), inline(always))] #[cfg_attr(debug_assertions, inline)])
}

/// One field of a generated struct.
pub(crate) struct Member<'a> {
    pub(crate) name: &'a Ident,
    pub(crate) ty: TokenStream,
    pub(crate) is_secret: bool,
}

/// `Debug` for a struct with named fields, if they all have it.
pub(crate) fn debug_if_possible(name: &Ident, generics: &Generics, members: &[Member<'_>]) -> TokenStream {
    let label = text(name);
    let types = members.iter().filter(|member| !member.is_secret).map(|member| &member.ty);
    let shown = members.iter().map(|Member { name, is_secret, .. }| {
        let label = text(name);
        if *is_secret {
            quote!(.field(#label, &::core::format_args!("<secret>")))
        } else {
            quote!(.field(#label, &self.#name))
        }
    });
    let (parameters, arguments, clause) = generics.split_for_impl();
    let bounds = clause.iter().flat_map(|clause| &clause.predicates);
    quote! {
        // The unused lifetime makes a false bound skip the impl instead of being an error.
        impl #parameters ::core::fmt::Debug for #name #arguments where #(#bounds,)* #(for<'__x> #types: ::core::fmt::Debug,)* {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                f.debug_struct(#label) #(#shown)* .finish()
            }
        }
    }
}
