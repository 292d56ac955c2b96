//! The fields and variants that have been added to a growable type.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::Error;

use super::fields::{Put, Run, is_generic};
use super::header::Header;

/// One added field, or the fields of one added variant.
pub(super) struct Addition<'a> {
    pub(super) index: usize,
    /// Its name on the wire.
    pub(super) name: String,
    pub(super) fields: Run<'a>,
}

/// Checks the place of a field or variant. `follows_added` says whether an earlier one was added.
pub(super) fn check_place(
    at: &dyn quote::ToTokens,
    is_added: bool,
    is_growable: bool,
    follows_added: bool,
) -> syn::Result<()> {
    if is_added && !is_growable {
        return Err(Error::new_spanned(at, "`added` needs `#[udi(growable)]` on the type, from its first version on"));
    }
    if follows_added && !is_added {
        return Err(Error::new_spanned(at, "this follows one that is `added`, so it needs `#[udi(added)]` too"));
    }
    Ok(())
}

impl Addition<'_> {
    /// The `wire::Addition` that describes it.
    fn constant(&self) -> TokenStream {
        let name = format_ident!("__ADDITION_{}", self.index);
        quote!(Self::#name)
    }

    pub(super) fn measure(&self) -> TokenStream {
        let constant = self.constant();
        let fields = self.fields.measure();
        quote!(__size.object(#constant.len)?; #fields)
    }

    /// It needs `__additions`.
    pub(super) fn put(&self, how: Put) -> TokenStream {
        let constant = self.constant();
        let fields = self.fields.put(how);
        quote!(let __cursor = &mut __additions.put_fields(__writer, #constant)?; #fields)
    }

    /// An `Option` of the cursor for its fields.
    pub(super) fn find(&self) -> TokenStream {
        let constant = self.constant();
        quote!(__additions.get_fields(__reader, #constant)?)
    }
}

/// The layout of the pointer to all of them.
pub(super) fn layout(additions: &[Addition<'_>]) -> TokenStream {
    let layouts = additions.iter().map(|addition| addition.fields.layout());
    quote!(__Layout::EMPTY #(.then(&__Layout::pointer(__Code::InlineTyped, &#layouts.addition())))* .added())
}

pub(super) fn label(additions: &[Addition<'_>]) -> TokenStream {
    let constants = additions.iter().map(Addition::constant);
    quote!(__wire::Label::added(&[#(#constants,)*]))
}

/// Declares their constants.
pub(super) fn constants(header: &Header<'_>, additions: &[Addition<'_>]) -> TokenStream {
    let constants = additions.iter().map(|Addition { index, name, fields }| {
        let constant = format_ident!("__ADDITION_{index}");
        let layout = fields.layout();
        let table = fields.table();
        // A constant parameter may be a field's version.
        let has_constants = header.generics.const_params().next().is_some();
        let check = match has_constants || fields.0.iter().any(|field| is_generic(&field.declared, &header.generics)) {
            true => quote!(::core::option::Option::None),
            false => quote!({
                static CHECK: __wire::Check = __wire::Check::new();
                ::core::option::Option::Some(&CHECK)
            }),
        };
        quote! {
            const #constant: &'static __wire::Addition = &__wire::Addition {
                name: #name,
                index: #index,
                layout: const { &#layout }.layout(),
                len: #layout.addition().extent().size,
                fields: #table,
                check: #check,
            };
        }
    });
    let head = header.implement(None, quote!());
    if additions.is_empty() { quote!() } else { quote!(#head { #(#constants)* }) }
}
