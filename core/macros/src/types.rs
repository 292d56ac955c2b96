//! A declared field or parameter, and the types that follow from it.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, Ident, Lifetime, Type};

/// A declared type, and the `Wire` type that stands for it.
#[derive(Clone)]
pub(crate) struct Declared {
    pub(crate) ty: Type,
    pub(crate) wire: Type,
}

struct Relife(Lifetime, bool);

impl VisitMut for Relife {
    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        (*lifetime, self.1) = (self.0.clone(), true);
    }

    fn visit_type_reference_mut(&mut self, reference: &mut syn::TypeReference) {
        reference.lifetime.get_or_insert(self.0.clone());
        visit_mut::visit_type_reference_mut(self, reference);
    }
}

/// `ty` with every lifetime replaced by `name`, and whether it had any.
fn relife(ty: &Type, name: &str) -> (Type, bool) {
    let (mut ty, mut visitor) = (ty.clone(), Relife(Lifetime::new(name, Span::call_site()), false));
    visitor.visit_type_mut(&mut ty);
    (ty, visitor.1)
}

impl Declared {
    /// Reads `#[udi(as = …)]` from `attributes`.
    pub(crate) fn new(ty: &Type, attributes: &[Attribute]) -> syn::Result<Self> {
        let mut wire = ty.clone();
        for attribute in attributes.iter().filter(|attribute| attribute.path().is_ident("udi")) {
            attribute.parse_args_with(|input: syn::parse::ParseStream<'_>| {
                input.parse::<syn::Token![as]>().map_err(|error| {
                    syn::Error::new(error.span(), "expected `as = Type`, with a type from `wire::repr`")
                })?;
                input.parse::<syn::Token![=]>()?;
                wire = input.parse()?;
                Ok(())
            })?;
        }
        if let Type::Reference(reference) = bare(ty)
            && reference.mutability.is_some()
        {
            return Err(syn::Error::new_spanned(
                ty,
                "a call cannot carry `&mut`; take `&`, and put the result in the reply",
            ));
        }
        Ok(Self { ty: ty.clone(), wire: relife(&wire, "'static").0 })
    }

    pub(crate) fn borrows(&self) -> bool {
        relife(&self.ty, "'static").1
    }

    /// The type as it is sent and handled, borrowing for `lifetime`.
    pub(crate) fn view(&self, lifetime: &str) -> Type {
        relife(&self.ty, lifetime).0
    }

    /// The type once it no longer borrows the slot.
    pub(crate) fn owned(&self) -> TokenStream {
        match bare(&self.ty) {
            _ if !self.borrows() => self.ty.to_token_stream(),
            Type::Reference(reference) => match bare(&reference.elem) {
                Type::Slice(syn::TypeSlice { elem, .. }) => quote!(::std::vec::Vec<#elem>),
                Type::Path(path) if path.path.is_ident("str") => quote!(::std::string::String),
                _ => self.item(quote!(Owned)),
            },
            _ => self.item(quote!(Owned)),
        }
    }

    /// `<Wire type as Wire>::item`, placed so that an error points at the declaration.
    pub(crate) fn item(&self, item: TokenStream) -> TokenStream {
        let wire = &self.wire;
        quote_spanned!(self.ty.span()=> <#wire as ::udi_channels::Wire>::#item)
    }

    /// An expression that sends the owned `value` as this type.
    pub(crate) fn lent(&self, value: &Ident) -> TokenStream {
        let wire = &self.wire;
        if self.borrows() { quote!(<#wire as ::udi_channels::wire::Lend>::lend(&#value)) } else { quote!(#value) }
    }

    /// Whether the type's last path segment is `name`.
    pub(crate) fn is_named(&self, name: &str) -> bool {
        last_segment(&self.ty).is_some_and(|segment| segment.ident == name)
    }

    /// Whether it is `&[u8]`, with no other layout chosen.
    pub(crate) fn is_bytes(&self) -> bool {
        let Type::Reference(reference) = bare(&self.wire) else { return false };
        matches!(bare(&reference.elem), Type::Slice(slice) if last_segment(&slice.elem).is_some_and(|item| item.ident == "u8"))
    }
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

/// `Debug` for a struct with named fields, if they all have it.
pub(crate) fn debug_if_possible(name: &Ident, fields: &[(&Ident, TokenStream)]) -> TokenStream {
    let (label, types) = (text(name), fields.iter().map(|field| &field.1));
    let shown = fields.iter().map(|(field, _)| {
        let label = text(field);
        quote!(.field(#label, &self.#field))
    });
    quote! {
        // The unused lifetime makes a false bound skip the impl instead of being an error.
        impl ::core::fmt::Debug for #name where #(for<'x> #types: ::core::fmt::Debug,)* {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                f.debug_struct(#label) #(#shown)* .finish()
            }
        }
    }
}
