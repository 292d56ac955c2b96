//! The generic parameters and bounds of the impls for one type.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, Error, GenericParam, Generics, Ident, WherePredicate, parse_quote};

use super::fields::{Field, is_generic};
use crate::types::mentions;

pub(super) struct Header<'a> {
    pub(super) name: &'a Ident,
    /// The type's own, with bounds that make its fields `Wire`.
    pub(super) generics: Generics,
    /// The same for the twin, which has no lifetime.
    pub(super) owned_generics: Generics,
    /// What `Lend` needs beyond those.
    lend_bounds: Vec<WherePredicate>,
}

impl<'a> Header<'a> {
    pub(super) fn new<'f>(item: &'a DeriveInput, fields: impl IntoIterator<Item = &'f Field>) -> syn::Result<Self> {
        if let Some(second) = item.generics.lifetimes().nth(1) {
            return Err(Error::new_spanned(second, "a `Wire` type borrows one slot, so it may have one lifetime"));
        }
        let mut header = Self {
            name: &item.ident,
            generics: item.generics.clone(),
            owned_generics: Generics::default(),
            lend_bounds: Vec::new(),
        };
        let mut bounds: Vec<WherePredicate> = Vec::new();
        for syn::TypeParam { ident, .. } in item.generics.type_params() {
            bounds.push(parse_quote!(#ident: 'static));
        }
        for field in fields.into_iter().filter(|field| field.is_sent()) {
            let wire = &field.declared.wire;
            // The unused lifetime makes a false bound skip the impl instead of being an error.
            header.lend_bounds.push(parse_quote!(for<'__x> #wire: ::udi_channels::wire::Lend));
            if is_generic(&field.declared, &item.generics) {
                let view = field.declared.view("'__v");
                let owned = field.declared.plainly_owned().map(|owned| quote!(Owned = #owned));
                bounds.push(parse_quote!(#wire: for<'__v> ::udi_channels::Wire<View<'__v> = #view, #owned>));
            }
        }
        header.generics.make_where_clause().predicates.extend(bounds);
        header.owned_generics = without_lifetime(&header.generics);
        Ok(header)
    }

    pub(super) fn borrows(&self) -> bool {
        self.generics.lifetimes().next().is_some()
    }

    /// The type, borrowing for `lifetime` if it borrows.
    pub(super) fn view(&self, lifetime: TokenStream) -> TokenStream {
        let name = self.name;
        let arguments = self.generics.params.iter().map(|parameter| match parameter {
            GenericParam::Lifetime(_) => lifetime.clone(),
            GenericParam::Type(syn::TypeParam { ident, .. }) | GenericParam::Const(syn::ConstParam { ident, .. }) => {
                quote!(#ident)
            }
        });
        quote!(#name<#(#arguments),*>)
    }

    /// `impl … Trait for Type where …`, with `more` bounds. With no trait it is an inherent impl.
    pub(super) fn implement(&self, name_of_trait: Option<TokenStream>, more: TokenStream) -> TokenStream {
        let name = self.name;
        let (parameters, arguments, clause) = self.generics.split_for_impl();
        let bounds = clause.iter().flat_map(|clause| &clause.predicates);
        let of_trait = name_of_trait.map(|name| quote!(#name for));
        quote!(impl #parameters #of_trait #name #arguments where #(#bounds,)* #more)
    }

    pub(super) fn implement_wire(&self) -> TokenStream {
        self.implement(Some(quote!(__wire::Wire)), quote!())
    }

    pub(super) fn implement_lend(&self) -> TokenStream {
        let bounds = &self.lend_bounds;
        self.implement(Some(quote!(__wire::Lend)), quote!(#(#bounds,)*))
    }
}

/// The type parameters are `'static`, so the bounds that name the lifetime hold anyway.
fn without_lifetime(generics: &Generics) -> Generics {
    let Some(lifetime) = generics.lifetimes().next().map(|parameter| &parameter.lifetime) else {
        return generics.clone();
    };
    let names_it = |tokens: &dyn quote::ToTokens| mentions(tokens, &|name| *name == lifetime.ident);
    let mut owned = generics.clone();
    owned.params = generics.params.iter().filter(|it| !matches!(it, GenericParam::Lifetime(_))).cloned().collect();
    for parameter in owned.type_params_mut() {
        parameter.bounds = parameter.bounds.iter().filter(|bound| !names_it(bound)).cloned().collect();
    }
    let clause = owned.make_where_clause();
    clause.predicates = clause.predicates.iter().filter(|bound| !names_it(bound)).cloned().collect();
    owned
}
