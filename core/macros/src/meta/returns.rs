//! What a short-form op returns, and how that becomes its completion or its exception.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Attribute, GenericArgument, PathArguments, Type, parse_quote_spanned};

use crate::checked::Aliases;
use crate::options::{Options, Place};
use crate::types::{Declared, bare, hidden, last_segment};

/// A type with one of these names is taken to be what it seems, and no alias of a `Result`.
const WELL_KNOWN: &str = "bool char u8 i8 u16 i16 u32 i32 u64 i64 u128 i128 usize isize f32 f64 String Vec Option Box Arc \
    HashMap BTreeMap HashSet BTreeSet VecDeque Buf End LooseEnd Descriptor Status Archive Serde";

#[allow(clippy::large_enum_variant, reason = "there is one for each op, at compile time")]
pub(super) enum Returns {
    Value(Declared),
    Result(Declared, Declared),
    /// Only the compiler can tell which of the two.
    Unknown(Declared),
}

impl Returns {
    pub(super) fn new(returned: &Type, attributes: &[Attribute], aliases: &mut Aliases) -> syn::Result<Self> {
        let options = Options::parse(attributes, Place::Returned)?;
        let mut declared = |ty| {
            let mut declared = Declared::with(ty, options.clone())?;
            aliases.check(&mut declared);
            syn::Result::Ok(declared)
        };
        let Some(last) = last_segment(returned) else { return Ok(Self::Value(declared(bare(returned))?)) };
        if last.ident == "Result"
            && options.repr.is_none()
            && let PathArguments::AngleBracketed(arguments) = &last.arguments
            && let [GenericArgument::Type(value), GenericArgument::Type(error)] = Vec::from_iter(&arguments.args)[..]
        {
            return Ok(Self::Result(declared(value)?, declared(error)?));
        }
        let is_well_known = WELL_KNOWN.split_whitespace().any(|name| last.ident == name);
        Ok(if is_well_known { Self::Value } else { Self::Unknown }(declared(bare(returned))?))
    }

    /// The constant that says whether there is an exception, if only the compiler can tell.
    pub(super) fn condition(&self) -> Option<TokenStream> {
        if let Self::Unknown(whole) = self { Some(whole.item(quote!(IS_RESULT))) } else { None }
    }

    /// `<Wire type as Returned>`, for a type that may be a `Result`.
    pub(super) fn as_returned(&self, wire: &Type) -> TokenStream {
        let condition = self.condition();
        quote_spanned!(wire.span()=> <#wire as ::udi_channels::__private::Returned<{ #condition }>>)
    }

    fn part(&self, whole: &Declared, part: TokenStream) -> Declared {
        let returned = self.as_returned(&whole.wire);
        let wire: Type = parse_quote_spanned!(whole.ty.span()=> #returned::#part);
        let ty = parse_quote_spanned!(whole.ty.span()=> <#wire as ::udi_channels::Wire>::Owned);
        Declared { ty, wire, options: whole.options.clone() }
    }

    /// The completion's parameter.
    pub(super) fn value(&self) -> Declared {
        match self {
            Self::Value(value) | Self::Result(value, _) => value.clone(),
            Self::Unknown(whole) => self.part(whole, quote!(Value)),
        }
    }

    /// The exception's, if there can be one.
    pub(super) fn error(&self) -> Option<Declared> {
        match self {
            Self::Value(_) => None,
            Self::Result(_, error) => Some(error.clone()),
            Self::Unknown(whole) => Some(self.part(whole, quote!(Exception))),
        }
    }

    /// The type that a handler returns, with each declared part as `part` gives it.
    pub(super) fn ty(&self, part: impl Fn(&Declared) -> TokenStream) -> TokenStream {
        match self {
            Self::Value(whole) | Self::Unknown(whole) => part(whole),
            Self::Result(value, error) => {
                let value = part(value);
                let error = part(error);
                quote!(::core::result::Result<#value, #error>)
            }
        }
    }

    /// What sending its owned form asks of its parts.
    pub(super) fn lend_bounds(&self) -> TokenStream {
        let parts = match self {
            Self::Value(whole) | Self::Unknown(whole) => vec![whole],
            Self::Result(value, error) => vec![value, error],
        };
        let lenders = parts.into_iter().filter(|part| part.borrows()).map(Declared::lender);
        // The unused lifetime makes a false bound skip the impl instead of being an error.
        quote!(#(for<'__x> #lenders: ::udi_channels::wire::Lend,)*)
    }

    /// Code that sends `answer` through `to`, which has a method `send`. `ops` are the markers of
    /// the completion and of any exception. An owned answer is lent if its type borrows.
    pub(super) fn send(
        &self,
        answer: TokenStream,
        is_owned: bool,
        to: &TokenStream,
        ops: &[syn::Ident],
    ) -> TokenStream {
        let value = hidden("value");
        let lend = |part: &Declared| match part.lender() {
            lender if is_owned && part.borrows() => {
                (quote!(<#lender as ::udi_channels::wire::Lend>::lend(&#value)), lender)
            }
            _ => (value.to_token_stream(), part.wire.clone()),
        };
        let send = |op: &syn::Ident, part| {
            let (view, wire) = lend(part);
            quote!(#to.send::<#op, #wire>(#view))
        };
        match self {
            Self::Value(whole) => {
                let send = send(&ops[0], whole);
                quote!(match #answer { #value => #send })
            }
            Self::Result(ok, error) => either(answer, [send(&ops[0], ok), send(&ops[1], error)]),
            Self::Unknown(whole) => {
                let (view, wire) = lend(whole);
                let returned = self.as_returned(&wire);
                let send = |op: &syn::Ident, part| quote!(#to.send::<#op, #returned::#part>(#value));
                let either = either(
                    quote!(#returned::split(#view)),
                    [send(&ops[0], quote!(Value)), send(&ops[1], quote!(Exception))],
                );
                quote!(match #answer { #value => #either })
            }
        }
    }
}

fn either(result: TokenStream, [if_ok, if_error]: [TokenStream; 2]) -> TokenStream {
    let value = hidden("value");
    quote!(match #result {
        ::core::result::Result::Ok(#value) => #if_ok,
        ::core::result::Result::Err(#value) => #if_error,
    })
}
