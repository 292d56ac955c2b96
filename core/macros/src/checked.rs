//! Has a type that cannot travel reported once, where it is written.
//!
//! Generated code names each type many times, and each could fail. So it uses an alias that depends
//! on one constant, which asks for `Wire`. If that fails, the compiler knows the alias to be wrong,
//! and says nothing more of whatever uses it.

use std::collections::HashMap;

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote_spanned};
use syn::spanned::Spanned;
use syn::{Ident, Type, parse_quote};

use crate::types::{Declared, mentions, text};

/// A type that names only these needs no check.
const SURE: &str = "static bool u8 i8 u16 i16 u32 i32 u64 i64 u128 i128 usize isize f32 f64 str String Vec Option";

pub(crate) struct Aliases {
    /// The name of the item that they are for, which keeps them apart from those of others.
    owner: String,
    names: HashMap<String, Ident>,
    pub(crate) declarations: TokenStream,
}

impl Aliases {
    pub(crate) fn new(owner: &Ident) -> Self {
        Self { owner: text(owner), names: HashMap::new(), declarations: TokenStream::new() }
    }

    /// Puts an alias in the place of its `Wire` type.
    pub(crate) fn check(&mut self, declared: &mut Declared) {
        let wire = &declared.wire;
        let is_sure = |name: &Ident| SURE.split(' ').any(|sure| name == sure);
        if !mentions(wire, &|name| !is_sure(name)) || mentions(wire, &|name| name == "Self") {
            return;
        }
        let next = format_ident!("__{}_Type{}", self.owner, self.names.len());
        let name = self.names.entry(wire.to_token_stream().to_string()).or_insert_with(|| {
            self.declarations.extend(alias(&next, wire, &declared.ty));
            next
        });
        declared.wire = parse_quote!(#name);
    }
}

fn alias(name: &Ident, wire: &Type, written: &Type) -> TokenStream {
    quote_spanned! {written.span()=>
        #[allow(non_camel_case_types, deprecated, clippy::type_complexity, clippy::borrowed_box, clippy::redundant_allocation)]
        type #name = <#wire as ::udi_channels::wire::Checked<{ <#wire as ::udi_channels::Wire>::IS_RESULT }>>::Type;
    }
}
