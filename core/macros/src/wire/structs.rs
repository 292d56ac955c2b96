//! `Wire` for a struct.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{DeriveInput, Error, Fields, Ident, LitInt};

use super::fields::{self, Field, Put, Run, build, pattern};
use super::growth::{self, Addition};
use super::header::Header;
use crate::checked::Aliases;
use crate::options::Place;
use crate::types::{Member, debug_if_possible, docs, inline_always, mentions};

/// A struct that names one of these allocates when it is read, so inlining it would gain nothing.
const ON_THE_HEAP: [&str; 10] =
    ["String", "Vec", "Box", "Arc", "HashMap", "BTreeMap", "HashSet", "BTreeSet", "VecDeque", "Serde"];

#[derive(Default)]
struct Options {
    control_block: Option<u8>,
    flatten: bool,
    growable: bool,
    /// The variant of `Names`, and the constants.
    names: Option<(Ident, Vec<Ident>)>,
}

fn options(item: &DeriveInput) -> syn::Result<Options> {
    let mut options = Options::default();
    for attribute in item.attrs.iter().filter(|attribute| attribute.path().is_ident("udi")) {
        attribute.parse_nested_meta(|option| {
            if option.path.is_ident("control_block") {
                options.control_block = Some(option.value()?.parse::<LitInt>()?.base10_parse()?);
            } else if option.path.is_ident("flatten") {
                options.flatten = true;
            } else if option.path.is_ident("growable") {
                options.growable = true;
            } else if option.path.is_ident("names") || option.path.is_ident("flags") {
                let mut constants = Vec::new();
                option.parse_nested_meta(|constant| {
                    constant.path.require_ident().map(|name| constants.push(name.clone()))
                })?;
                options.names = Some((
                    format_ident!("{}", if option.path.is_ident("names") { "Open" } else { "Flags" }),
                    constants,
                ));
            } else {
                return Err(
                    option.error("expected `control_block = NUMBER`, `flatten`, `growable`, `names(…)` or `flags(…)`")
                );
            }
            Ok(())
        })?;
    }
    Ok(options)
}

struct Struct<'a> {
    header: Header<'a>,
    options: Options,
    fields: &'a [Field],
    /// The fields of its first version.
    first: Run<'a>,
    additions: Vec<Addition<'a>>,
    is_newtype: bool,
    /// Whether its fields join those around it.
    is_flat: bool,
}

/// Gives the items that the user can name, and the impls.
pub(super) fn expand(
    item: &DeriveInput,
    shape: &Fields,
    aliases: &mut Aliases,
) -> syn::Result<(TokenStream, TokenStream)> {
    let fields = fields::parse(shape, item, Place::Field, aliases)?;
    let this = Struct::new(item, shape, &fields)?;
    let mut impls = this.wire();
    impls.extend([this.lend(), this.control_block(), this.bits(), growth::constants(&this.header, &this.additions)]);
    let is_c = super::repr(item).is_some_and(|repr| repr == "C" || repr == "transparent");
    let is_ordinary = fields.iter().all(|field| field.is_sent() && field.declared.options.repr.is_none());
    if is_c
        && is_ordinary
        && item.generics.params.is_empty()
        && !this.options.growable
        && (this.is_newtype || !this.is_flat)
    {
        impls.extend(plain(&item.ident, &fields));
    }
    Ok((if this.header.borrows() { this.twin(item, shape) } else { quote!() }, impls))
}

impl<'a> Struct<'a> {
    fn new(item: &'a DeriveInput, shape: &Fields, fields: &'a [Field]) -> syn::Result<Self> {
        let name = &item.ident;
        let options = options(item)?;
        let header = Header::new(item, fields)?;
        let sent = Run::of(fields).0;
        let is_newtype =
            matches!(shape, Fields::Unnamed(_)) && fields.len() == 1 && sent.len() == 1 && !options.growable;
        if options.names.is_some() && !is_newtype {
            return Err(Error::new_spanned(
                name,
                "`names` and `flags` are for a struct with one unnamed integer field",
            ));
        }
        if header.borrows() && !matches!(shape, Fields::Named(_)) {
            return Err(Error::new_spanned(name, "a struct that borrows needs named fields"));
        }
        let mut first = Run(Vec::new());
        let mut additions = Vec::new();
        for field in sent {
            let declared = &field.declared;
            if !header.borrows() && declared.borrows() {
                let advice = "a received value cannot be `'static`; give the struct a lifetime";
                return Err(Error::new_spanned(&declared.ty, advice));
            }
            growth::check_place(&declared.ty, declared.options.is_added, options.growable, !additions.is_empty())?;
            if declared.options.is_added {
                additions.push(Addition {
                    index: additions.len(),
                    name: field.wire_name().into(),
                    fields: Run(vec![field]),
                });
            } else {
                first.0.push(field);
            }
        }
        let is_flat = options.flatten || options.control_block.is_some() || is_newtype;
        Ok(Self { header, options, fields, first, additions, is_newtype, is_flat })
    }

    /// The name of the type that owns what this one borrows.
    fn owned_name(&self) -> Ident {
        let name = self.header.name;
        if self.header.borrows() { format_ident!("{name}Owned") } else { name.clone() }
    }

    fn inline(&self) -> TokenStream {
        let allocates = |field: &Field| mentions(&field.declared.ty, &|name| ON_THE_HEAP.iter().any(|it| name == it));
        if self.options.growable || self.fields.iter().any(allocates) { quote!(#[inline]) } else { inline_always() }
    }

    /// Makes `__cursor` that of the struct's own fields.
    fn enter(&self) -> Option<TokenStream> {
        let extent = quote!(const { <Self as __wire::Wire>::LAYOUT.extent() });
        (!self.is_flat).then(|| quote!(let __cursor = &mut __Cursor::at(__cursor.place(#extent));))
    }

    fn put(&self, how: Put) -> TokenStream {
        let enter = self.enter();
        let first = self.first.put(how);
        let count = self.additions.len();
        let additions = self.additions.iter().map(|addition| addition.put(how));
        let added = quote!(let __additions = __wire::Additions::put(__writer, __cursor, #count)?; #(#additions)*);
        let added = self.options.growable.then_some(added);
        quote!(#enter #first #added __Result::Ok(()))
    }

    fn get(&self) -> TokenStream {
        let enter = self.enter();
        let first = self.first.get();
        let additions = self.additions.iter().map(|addition| {
            let field = addition.fields.0[0];
            let value = &field.binding;
            let get = field.item("get");
            let default = field.default();
            let find = addition.find();
            quote! {
                let #value = match #find {
                    ::core::option::Option::Some(mut __cursor) => #get(__reader, &mut __cursor)?,
                    ::core::option::Option::None => #default,
                };
            }
        });
        let added = quote!(let __additions = __wire::Additions::get(__reader, __cursor)?; #(#additions)*);
        let added = self.options.growable.then_some(added);
        let built = build(self.header.name, self.fields, |_, value| quote!(#value));
        quote!(#enter #first #added __Result::Ok(#built))
    }

    /// `own`, and the methods that give back what was borrowed.
    fn ownership(&self) -> TokenStream {
        let name = self.header.name;
        let inline = self.inline();
        let owned = self.owned_name();
        let members = self.fields.iter().map(|field| &field.member);
        let values = self.fields.iter().map(|field| {
            let Field { member, declared, .. } = field;
            let own = field.item("own");
            match field.is_sent() {
                true => quote!(#own(__view.#member)),
                false if declared.borrows() => field.default(),
                false => quote!(__view.#member),
            }
        });
        let own = quote!(#inline fn own(__view: Self::View<'_>) -> Self::Owned { #owned { #(#members: #values,)* } });
        if !self.header.borrows() {
            return [own, super::restore_owned()].into_iter().collect();
        }
        let pattern = pattern(name, self.fields);
        let notes = Run::of(self.fields).0.into_iter().map(|field| {
            let Field { binding, .. } = field;
            let note = field.item("note_borrows");
            quote!(#note(#binding, __borrows);)
        });
        let restored = build(name, self.fields, |field, value| {
            let restore = field.item("restore");
            quote!(#restore(#value, __borrows)?)
        });
        quote! {
            #own

            fn note_borrows<'__v>(__view: &Self::View<'__v>, __borrows: &mut __wire::Borrows<'__v>) {
                let #pattern = __view;
                #(#notes)*
            }

            fn restore<'__v>(__copy: Self::View<'_>, __borrows: &mut __wire::Borrows<'__v>) -> ::core::option::Option<Self::View<'__v>> {
                let #pattern = __copy;
                ::core::option::Option::Some(#restored)
            }
        }
    }

    fn wire(&self) -> TokenStream {
        let head = self.header.implement_wire();
        let view = self.header.view(quote!('__v));
        let owned = self.owned_name();
        let (_, owned_arguments, _) = self.header.owned_generics.split_for_impl();
        let mut layout = self.first.layout();
        if self.options.growable {
            let added = growth::layout(&self.additions);
            layout.extend(quote!(.then(&#added)));
        }
        let wrap = (!self.is_flat).then(|| quote!(.record()));
        let is_direct = fields::is_direct(self.fields);
        let in_place = self.header.generics.params.is_empty().then(|| {
            quote!(
                const IN_PLACE: ::core::option::Option<__wire::InPlace<Self>> = __wire::Probe::<Self>::IN_PLACE;
            )
        });
        let inline = self.inline();
        let pattern = pattern(self.header.name, self.fields);
        let count = self.additions.len();
        let measure_first = self.first.measure();
        let measure_list = (count > 0).then(|| quote!(__wire::Additions::measure(__size, #count)?;));
        let measure_added = self.additions.iter().map(Addition::measure);
        let [ownership, put, get, label] = [self.ownership(), self.put(Put::Moved), self.get(), self.label()];
        // A preserve rule covers only buffers at the top level of the layout.
        let forgets = self.first.0.iter().filter(|_| self.is_flat).map(|field| {
            let Field { member, .. } = field;
            let forget = field.item("forget_contents");
            quote!(#forget(&mut __view.#member);)
        });
        quote! {
            #head {
                type View<'__v> = #view;
                type Owned = #owned #owned_arguments;
                const LAYOUT: __Layout = #layout #wrap;
                const DIRECT: bool = #is_direct;
                #in_place

                #ownership

                #inline
                fn measure(__view: &Self::View<'_>, __size: &mut __Size) -> __Result<()> {
                    let #pattern = __view;
                    #measure_first
                    #measure_list
                    #(#measure_added)*
                    __Result::Ok(())
                }

                #inline
                fn put(__view: Self::View<'_>, __writer: &mut __Writer<'_>, __cursor: &mut __Cursor) -> __Result<()> {
                    let #pattern = __view;
                    #put
                }

                #inline
                fn get<'__v>(__reader: &mut __Reader<'__v>, __cursor: &mut __Cursor) -> __Result<Self::View<'__v>> {
                    #get
                }

                // Marked so that it is compiled only where it is used.
                #[inline]
                fn label(__name: &str, __labels: &mut ::std::vec::Vec<__wire::Label>) {
                    #label
                }

                #inline
                fn forget_contents(__view: &mut Self::View<'_>) {
                    #(#forgets)*
                }
            }
        }
    }

    fn lend(&self) -> TokenStream {
        let head = self.header.implement_lend();
        let pattern = pattern(self.owned_name(), self.fields);
        let lent = build(self.header.name, self.fields, |field, value| {
            let lend = field.lend_item("lend");
            quote!(#lend(#value))
        });
        let put = self.put(Put::Lent);
        quote! {
            #head {
                #[inline]
                fn lend(__owned: &Self::Owned) -> Self::View<'_> {
                    let #pattern = __owned;
                    #lent
                }

                #[inline]
                fn put_lent(__owned: &Self::Owned, __writer: &mut __Writer<'_>, __cursor: &mut __Cursor) -> __Result<()> {
                    let #pattern = __owned;
                    #put
                }
            }
        }
    }

    fn label(&self) -> TokenStream {
        let table = self.first.table();
        if let Some((kind, constants)) = &self.options.names {
            return quote! {
                let names = __wire::Names::#kind(::std::vec![#((stringify!(#constants), __wire::Bits::bits(&Self::#constants)),)*]);
                let __wire::Field { is_secret, version, .. } = (#table)[0];
                __labels.push(__wire::Label { names, is_secret, version, ..__wire::Label::new(__name) });
            };
        }
        if self.is_newtype {
            return quote!((#table)[0].label_as(__name, __labels););
        }
        let added = growth::label(&self.additions);
        let added = self.options.growable.then(|| quote!(__members.push(#added);));
        let push = match self.is_flat {
            true => quote!(__labels.extend(__members);),
            false => quote!(__wire::Label::record(__name, __members, __labels);),
        };
        quote!(#[allow(unused_mut)] let mut __members = __wire::Field::labels(#table); #added #push)
    }

    fn control_block(&self) -> TokenStream {
        let Some(number) = self.options.control_block else { return quote!() };
        let head = self.header.implement(Some(quote!(__wire::ControlBlock)), quote!());
        let names = self.first.0.iter().map(|field| &field.name);
        let layouts = self.first.0.iter().map(|field| field.item("LAYOUT"));
        quote! {
            #head {
                const NUMBER: u8 = #number;
                const FIELDS: &'static [(&'static str, usize)] = &[#((#names, #layouts.count()),)*];
            }
        }
    }

    fn bits(&self) -> TokenStream {
        let Some(field) = self.fields.first().filter(|_| self.is_newtype) else { return quote!() };
        let inner = &field.declared.ty;
        let head = self.header.implement(Some(quote!(__wire::Bits)), quote!(for<'__x> #inner: __wire::Bits));
        quote! {
            #head {
                #[inline]
                fn bits(&self) -> u64 {
                    __wire::Bits::bits(&self.0)
                }
            }
        }
    }

    fn twin(&self, item: &DeriveInput, shape: &Fields) -> TokenStream {
        let DeriveInput { ident: name, vis: visibility, .. } = item;
        let owned = self.owned_name();
        let mut members = Vec::new();
        for (name, field) in shape.iter().flat_map(|field| &field.ident).zip(self.fields) {
            let declared = &field.declared;
            let ty = if field.is_sent() { declared.owned() } else { declared.view("'static").into_token_stream() };
            members.push(Member { name, ty, is_secret: declared.options.is_secret });
        }
        let declarations = shape.iter().zip(&members).map(|(field, Member { name, ty, .. })| {
            let docs = docs(&field.attrs);
            let visibility = &field.vis;
            quote!(#(#docs)* #visibility #name: #ty)
        });
        let doc = format!("A [`{name}`] that owns what it refers to.");
        let generics = &self.header.owned_generics;
        let debug = debug_if_possible(&owned, generics, &members);
        let (parameters, arguments, clause) = generics.split_for_impl();
        let [view, wire] = [quote!('_), quote!('static)].map(|lifetime| self.header.view(lifetime));
        let name_at_x = self.header.view(quote!('__x));
        quote! {
            #[doc = #doc]
            #[allow(dead_code)]
            #visibility struct #owned #generics #clause { #(#declarations,)* }

            #[allow(dead_code)]
            impl #parameters #owned #arguments #clause {
                /// The value as it can be sent. Objects are borrowed, and buffers shared.
                #visibility fn view(&self) -> #view
                where
                    for<'__x> #wire: ::udi_channels::wire::Lend + ::udi_channels::Wire<Owned = Self, View<'__x> = #name_at_x>,
                {
                    <#wire as ::udi_channels::wire::Lend>::lend(self)
                }
            }

            #debug
        }
    }
}

/// The impl is sound whatever the layout: it checks and stores each field where Rust has put it.
fn plain(name: &Ident, fields: &[Field]) -> TokenStream {
    let members: Vec<_> = fields.iter().map(|field| &field.member).collect();
    let types: Vec<_> = fields.iter().map(|field| &field.declared.ty).collect();
    let inline = inline_always();
    quote! {
        unsafe impl __wire::Plain for #name where for<'x> #name: ::core::marker::Copy, #(for<'x> #types: __wire::Plain,)* {
            const DENSE: bool = ::core::mem::size_of::<Self>() == 0 #(+ ::core::mem::size_of::<#types>())* #(&& <#types as __wire::Plain>::DENSE)*;
            const ANY_BYTES: bool = true #(&& <#types as __wire::Plain>::ANY_BYTES)*;

            #inline
            fn check(__bytes: &[u8]) -> __Result<()> {
                #(<#types as __wire::Plain>::check(&__bytes[::core::mem::offset_of!(Self, #members)..][..::core::mem::size_of::<#types>()])?;)*
                __Result::Ok(())
            }

            #inline
            fn store(&self, __bytes: &mut [u8]) {
                #(<#types as __wire::Plain>::store(&self.#members, &mut __bytes[::core::mem::offset_of!(Self, #members)..][..::core::mem::size_of::<#types>()]);)*
            }
        }
    }
}
