//! The fields of a struct or a variant, and the code that goes through them in turn.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::visit_mut::{self, VisitMut};
use syn::{DeriveInput, Error, Generics, Ident, Member, Type};

use crate::checked::Aliases;
use crate::options::Place;
use crate::types::{Declared, hidden, mentions, text};

pub(super) struct Field {
    pub(super) member: Member,
    /// A variable for its value.
    pub(super) binding: Ident,
    /// Its name in Rust.
    pub(super) name: String,
    pub(super) declared: Declared,
}

/// `owner` is the type that has the fields.
pub(super) fn parse(
    fields: &syn::Fields,
    owner: &DeriveInput,
    place: Place,
    aliases: &mut Aliases,
) -> syn::Result<Vec<Field>> {
    let mut parsed = Vec::new();
    for (index, (field, member)) in fields.iter().zip(fields.members()).enumerate() {
        let mut declared = Declared::new(&field.ty, &field.attrs, place)?;
        if !declared.options.is_skipped {
            refuse_recursion(declared.options.repr.as_ref().unwrap_or(&field.ty), &owner.ident)?;
            if !is_generic(&declared, &owner.generics) {
                aliases.check(&mut declared);
            }
        }
        let name = field.ident.as_ref().map_or(format!("_{index}"), text);
        parsed.push(Field { member, binding: hidden(&format!("field{index}")), name, declared });
    }
    Ok(parsed)
}

/// Whether a field's type depends on its owner's parameters, the lifetime aside.
pub(super) fn is_generic(declared: &Declared, generics: &Generics) -> bool {
    let is_parameter = |name: &Ident| {
        generics.type_params().any(|it| it.ident == *name) || generics.const_params().any(|it| it.ident == *name)
    };
    mentions(&declared.wire, &is_parameter)
}

/// Looks for a type among its own fields, where that would make its layout endless.
struct FindOwner<'a> {
    owner: &'a Ident,
    found: Option<Type>,
}

impl VisitMut for FindOwner<'_> {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        if let Type::Path(path) = ty
            && let Some(last) = path.path.segments.last()
        {
            if ["Serde", "Archive", "Via", "PhantomData", "End"].iter().any(|opaque| last.ident == opaque) {
                return;
            }
            if path.qself.is_none()
                && path.path.segments.len() == 1
                && (last.ident == *self.owner || last.ident == "Self")
            {
                self.found.get_or_insert(ty.clone());
            }
        }
        visit_mut::visit_type_mut(self, ty);
    }
}

fn refuse_recursion(ty: &Type, owner: &Ident) -> syn::Result<()> {
    let mut search = FindOwner { owner, found: None };
    search.visit_type_mut(&mut ty.clone());
    let Some(found) = search.found else { return Ok(()) };
    let advice = format!(
        "`{owner}` contains itself, so it has no layout; derive serde's traits instead, and send it as `wire::Serde<{owner}>` \
        (feature `serde`)"
    );
    Err(Error::new_spanned(found, advice))
}

impl Field {
    pub(super) fn is_sent(&self) -> bool {
        !self.declared.options.is_skipped
    }

    pub(super) fn item(&self, item: &str) -> TokenStream {
        self.declared.item(Ident::new(item, self.declared.ty.span()).into_token_stream())
    }

    /// `<Wire type as Lend>::item`.
    pub(super) fn lend_item(&self, item: &str) -> TokenStream {
        let wire = &self.declared.wire;
        let item = Ident::new(item, self.declared.ty.span());
        quote!(<#wire as __wire::Lend>::#item)
    }

    /// Its value where none has been sent.
    pub(super) fn default(&self) -> TokenStream {
        match &self.declared.options.default {
            Some(value) => value.to_token_stream(),
            None => quote_spanned!(self.declared.ty.span()=> ::core::default::Default::default()),
        }
    }

    pub(super) fn wire_name(&self) -> &str {
        self.declared.options.name.as_deref().unwrap_or(&self.name)
    }
}

/// Whether values are moved into the frame, or only lent to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Put {
    Moved,
    Lent,
}

/// Fields that lie one after another. The code for them has each value in its binding.
#[derive(Clone)]
pub(super) struct Run<'a>(pub(super) Vec<&'a Field>);

impl<'a> Run<'a> {
    /// Those of `fields` that are sent.
    pub(super) fn of(fields: impl IntoIterator<Item = &'a Field>) -> Self {
        Self(fields.into_iter().filter(|field| field.is_sent()).collect())
    }

    fn each(&self, code: impl Fn(&Field, &Ident) -> TokenStream) -> TokenStream {
        self.0.iter().map(|field| code(field, &field.binding)).collect()
    }

    pub(super) fn layout(&self) -> TokenStream {
        let layouts = self.0.iter().map(|field| field.item("LAYOUT"));
        quote!(__Layout::EMPTY #(.then(&#layouts))*)
    }

    /// A constant slice of `wire::Field`.
    pub(super) fn table(&self) -> TokenStream {
        let rows = self.0.iter().map(|field| field.declared.field(&field.name));
        quote!(const { &[#(#rows,)*] })
    }

    pub(super) fn measure(&self) -> TokenStream {
        self.each(|field, value| {
            let measure = field.item("measure");
            quote!(#measure(#value, __size)?;)
        })
    }

    pub(super) fn put(&self, how: Put) -> TokenStream {
        self.each(|field, value| {
            let put = if how == Put::Lent { field.lend_item("put_lent") } else { field.item("put") };
            quote!(#put(#value, __writer, __cursor)?;)
        })
    }

    pub(super) fn get(&self) -> TokenStream {
        self.each(|field, value| {
            let get = field.item("get");
            quote!(let #value = #get(__reader, __cursor)?;)
        })
    }
}

/// `path { … }`, which binds each field that is sent.
pub(super) fn pattern(path: impl ToTokens, fields: &[Field]) -> TokenStream {
    let bindings =
        fields.iter().filter(|field| field.is_sent()).map(|Field { member, binding, .. }| quote!(#member: #binding));
    quote!(#path { #(#bindings,)* .. })
}

/// `path { … }`, with what `value` gives for each field that is sent, and defaults for the others.
pub(super) fn build(
    path: impl ToTokens,
    fields: &[Field],
    value: impl Fn(&Field, &Ident) -> TokenStream,
) -> TokenStream {
    let members = fields.iter().map(|field| &field.member);
    let values =
        fields.iter().map(|field| if field.is_sent() { value(field, &field.binding) } else { field.default() });
    quote!(#path { #(#members: #values,)* })
}

/// Whether a handler can take the sender's value as it is. It must not see what was to be skipped.
pub(super) fn is_direct<'a>(fields: impl IntoIterator<Item = &'a Field>) -> TokenStream {
    let each = fields.into_iter().map(|field| if field.is_sent() { field.item("DIRECT") } else { quote!(false) });
    quote!(true #(&& #each)*)
}
