//! `Wire` for an enum that has fields or can grow: the variant's index, and pointers to fields.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DataEnum, DeriveInput, Error, Ident};

use super::fields::{self, Field, Put, Run, build, pattern};
use super::growth::{self, Addition};
use super::header::Header;
use crate::checked::Aliases;
use crate::options::{Options, Place};
use crate::types::{mentions, text};

/// The index of a fallback, wherever it is declared. So others can be added before it.
const FALLBACK: u8 = u8::MAX;

pub(super) struct Variant<'a> {
    pub(super) name: &'a Ident,
    options: Options,
    fields: Vec<Field>,
}

impl Variant<'_> {
    pub(super) fn wire_name(&self) -> String {
        self.options.name.clone().unwrap_or_else(|| text(self.name))
    }
}

/// A variant, and where its fields lie.
struct Placed<'a> {
    variant: &'a Variant<'a>,
    index: u8,
    home: Home<'a>,
}

enum Home<'a> {
    /// It has no fields to send.
    Nowhere,
    /// Behind the enum's pointer of this number.
    Pointer(usize, Run<'a>),
    /// In the addition of this number.
    Added(usize),
}

struct Enum<'a> {
    header: Header<'a>,
    is_growable: bool,
    /// In the order of their indices.
    variants: Vec<Placed<'a>>,
    pointers: usize,
    additions: Vec<Addition<'a>>,
}

pub(super) fn expand(item: &DeriveInput, data: &DataEnum, aliases: &mut Aliases) -> syn::Result<TokenStream> {
    if data.variants.is_empty() {
        return Err(Error::new_spanned(&item.ident, "an enum with no variants can never be sent"));
    }
    let is_growable = is_growable(item)?;
    let mut variants = Vec::new();
    for variant in &data.variants {
        let options = Options::parse(&variant.attrs, Place::Variant)?;
        let fields = fields::parse(&variant.fields, item, Place::FieldOfVariant, aliases)?;
        let is_second_fallback = variants.iter().any(|earlier: &Variant<'_>| earlier.options.is_fallback);
        if options.is_fallback && (!is_growable || !fields.is_empty() || is_second_fallback) {
            let advice = "a `#[udi(growable)]` enum can have one `fallback`, which has no fields";
            return Err(Error::new_spanned(&variant.ident, advice));
        }
        growth::check_place(&variant.ident, options.is_added, is_growable, false)?;
        variants.push(Variant { name: &variant.ident, options, fields });
    }
    let is_fieldless = data.variants.iter().all(|variant| matches!(variant.fields, syn::Fields::Unit));
    if is_fieldless && !is_growable && item.generics.params.is_empty() {
        return Ok(super::fieldless::expand(item, &variants));
    }
    let this = Enum::new(item, &variants, is_growable)?;
    Ok([this.wire(), this.lend(), growth::constants(&this.header, &this.additions)].into_iter().collect())
}

fn is_growable(item: &DeriveInput) -> syn::Result<bool> {
    let mut is_growable = false;
    for attribute in item.attrs.iter().filter(|attribute| attribute.path().is_ident("udi")) {
        attribute.parse_nested_meta(|option| {
            is_growable = option.path.is_ident("growable");
            let advice = "an enum takes only `growable`; choose its width with `#[repr(u8)]` or the like";
            if is_growable { Ok(()) } else { Err(option.error(advice)) }
        })?;
    }
    Ok(is_growable)
}

impl<'a> Enum<'a> {
    fn new(item: &'a DeriveInput, variants: &'a [Variant<'a>], is_growable: bool) -> syn::Result<Self> {
        let all_fields = || variants.iter().flat_map(|variant| &variant.fields);
        let header = Header::new(item, all_fields())?;
        if header.borrows() || all_fields().any(|field| field.is_sent() && field.declared.borrows()) {
            return Err(Error::new_spanned(&item.ident, "an enum must own its fields, as with `String` and `Vec`"));
        }
        let (fallback, numbered): (Vec<_>, Vec<_>) = variants.iter().partition(|variant| variant.options.is_fallback);
        if numbered.len() > 256 - usize::from(is_growable) {
            let limit = "an enum with fields has at most 256 variants, and one that can grow 255";
            return Err(Error::new_spanned(&item.ident, limit));
        }
        let mut this = Self { header, is_growable, variants: Vec::new(), pointers: 0, additions: Vec::new() };
        for (index, variant) in (0..=u8::MAX).zip(numbered) {
            growth::check_place(variant.name, variant.options.is_added, is_growable, !this.additions.is_empty())?;
            let home = this.place(variant);
            this.variants.push(Placed { variant, index, home });
        }
        this.variants.extend(fallback.into_iter().map(|variant| Placed {
            variant,
            index: FALLBACK,
            home: Home::Nowhere,
        }));
        Ok(this)
    }

    fn place(&mut self, variant: &'a Variant<'a>) -> Home<'a> {
        let fields = Run::of(&variant.fields);
        if variant.options.is_added {
            self.additions.push(Addition { index: self.additions.len(), name: variant.wire_name(), fields });
            Home::Added(self.additions.len() - 1)
        } else if fields.0.is_empty() {
            Home::Nowhere
        } else {
            self.pointers += 1;
            Home::Pointer(self.pointers - 1, fields)
        }
    }

    fn path(&self, placed: &Placed<'_>) -> TokenStream {
        let name = self.header.name;
        let variant = placed.variant.name;
        quote!(#name::#variant)
    }

    /// A `match` on `value`, with the fields bound.
    fn each(&self, value: TokenStream, arm: impl Fn(&Placed<'_>) -> TokenStream) -> TokenStream {
        let patterns = self.variants.iter().map(|placed| pattern(self.path(placed), &placed.variant.fields));
        let arms = self.variants.iter().map(arm);
        quote!(match #value { #(#patterns => { #arms })* })
    }

    /// The variants that have a pointer of their own, and their fields.
    fn pointed_to(&self) -> impl Iterator<Item = (&Variant<'_>, &Run<'_>)> {
        self.variants.iter().filter_map(|placed| match &placed.home {
            Home::Pointer(_, fields) => Some((placed.variant, fields)),
            _ => None,
        })
    }

    fn measure(&self) -> TokenStream {
        let count = self.additions.len();
        self.each(quote!(__view), |placed| match &placed.home {
            Home::Nowhere => quote!(),
            Home::Pointer(_, fields) => {
                let len = len(fields);
                let fields = fields.measure();
                quote!(__size.object(#len)?; #fields)
            }
            Home::Added(index) => {
                let addition = self.additions[*index].measure();
                quote!(__wire::Additions::measure(__size, #count)?; #addition)
            }
        })
    }

    fn put(&self, how: Put) -> TokenStream {
        let Self { pointers, .. } = self;
        let count = self.additions.len();
        let extent = extent();
        self.each(quote!(__view), |Placed { index, home, .. }| {
            let fields = match home {
                Home::Nowhere => quote!(),
                Home::Pointer(pointer, fields) => {
                    let len = len(fields);
                    let fields = fields.put(how);
                    quote!(let __cursor = &mut __variants.put_fields(__writer, #pointer, #len)?; #fields)
                }
                Home::Added(index) => {
                    let addition = self.additions[*index].put(how);
                    quote! {
                        let __additions = __wire::Additions::put(__writer, &mut __variants.pointer(#pointers), #count)?;
                        #addition
                    }
                }
            };
            quote!(let __variants = __wire::Variants::put(__writer, __cursor, #extent, #index)?; #fields)
        })
    }

    fn get(&self) -> TokenStream {
        let Self { pointers, .. } = self;
        let arms = self.variants.iter().map(|placed| {
            let fields = match &placed.home {
                Home::Nowhere => quote!(),
                Home::Pointer(pointer, fields) => {
                    let len = len(fields);
                    let fields = fields.get();
                    quote!(let __cursor = &mut __variants.get_fields(__reader, #pointer, #len)?; #fields)
                }
                Home::Added(index) => {
                    let find = self.additions[*index].find();
                    let fields = self.additions[*index].fields.get();
                    quote! {
                        let __additions = __wire::Additions::get(__reader, &mut __variants.pointer(#pointers))?;
                        let __cursor = &mut #find.ok_or(__variants.null())?;
                        #fields
                    }
                }
            };
            let built = build(self.path(placed), &placed.variant.fields, |_, value| quote!(#value));
            let index = placed.index;
            let index = if placed.variant.options.is_fallback { quote!(_) } else { quote!(#index) };
            quote!(#index => { #fields __Result::Ok(#built) })
        });
        let title = text(self.header.name);
        let unknown = match self.is_growable {
            true => quote!(__Error::UnknownVariant { name: #title, index: __index }),
            false => quote!(__Error::BadEnum { name: &#title, value: __index.into() }),
        };
        let extent = extent();
        quote! {
            let (__variants, __index) = __wire::Variants::get(__reader, __cursor, #extent)?;
            #[allow(unreachable_patterns)]
            match __index { #(#arms)* _ => __Result::Err(#unknown) }
        }
    }

    fn label(&self) -> TokenStream {
        let names = self.variants.iter().map(|placed| placed.variant.wire_name());
        let indices = self.variants.iter().map(|placed| u64::from(placed.index));
        let values = quote!(::std::vec![#((#names, #indices),)*]);
        let is_first = |placed: &&Placed<'_>| !placed.variant.options.is_added && !placed.variant.options.is_fallback;
        let first = self.variants.iter().filter(is_first).count();
        let names = if self.is_growable { quote!(Growing(#values, #first)) } else { quote!(Enum(#values)) };
        let pointers = self.pointed_to().map(|(variant, fields)| {
            let name = variant.wire_name();
            let table = fields.table();
            let layout = fields.layout();
            quote!(__wire::Label::variant(#name, __wire::Field::labels(#table), const { #layout.is_record() }),)
        });
        let added = self.is_growable.then(|| growth::label(&self.additions));
        quote! {
            let __index = __wire::Label { names: __wire::Names::#names, ..__wire::Label::new("variant") };
            __wire::Label::record(__name, ::std::vec![__index, #(#pointers)* #added], __labels);
        }
    }

    fn wire(&self) -> TokenStream {
        let head = self.header.implement_wire();
        let pointers = self.pointed_to().map(|(_, fields)| fields.layout());
        let added = growth::layout(&self.additions);
        let added = self.is_growable.then(|| quote!(.then(&#added)));
        let is_direct = fields::is_direct(self.variants.iter().flat_map(|placed| &placed.variant.fields));
        let restore = super::restore_owned();
        let [measure, put, get, label] = [self.measure(), self.put(Put::Moved), self.get(), self.label()];
        quote! {
            #head {
                type View<'__v> = Self;
                type Owned = Self;
                const LAYOUT: __Layout =
                    __Layout::of(__Code::U8) #(.then(&__Layout::pointer(__Code::InlineTyped, &#pointers)))* #added .record();
                const DIRECT: bool = #is_direct;

                #[inline]
                fn own(__view: Self::View<'_>) -> Self {
                    __view
                }

                #restore

                #[inline]
                fn measure(__view: &Self::View<'_>, __size: &mut __Size) -> __Result<()> {
                    #measure
                    __Result::Ok(())
                }

                #[inline]
                fn put(__view: Self::View<'_>, __writer: &mut __Writer<'_>, __cursor: &mut __Cursor) -> __Result<()> {
                    #put
                    __Result::Ok(())
                }

                #[inline]
                fn get<'__v>(__reader: &mut __Reader<'__v>, __cursor: &mut __Cursor) -> __Result<Self::View<'__v>> {
                    #get
                }

                #[inline]
                fn label(__name: &str, __labels: &mut ::std::vec::Vec<__wire::Label>) {
                    #label
                }
            }
        }
    }

    fn lend(&self) -> TokenStream {
        let mut fields = self.variants.iter().flat_map(|placed| &placed.variant.fields);
        let is_handle = |name: &Ident| ["End", "LooseEnd", "Descriptor"].iter().any(|handle| name == handle);
        if fields.any(|field| mentions(&field.declared.ty, &is_handle)) {
            // Only its own `Clone` can say how to copy such a handle.
            let view = self.header.view(quote!());
            let head = self.header.implement(Some(quote!(__wire::Lend)), quote!(for<'__x> #view: ::core::clone::Clone));
            return quote!(#head { fn lend(__owned: &Self) -> Self { ::core::clone::Clone::clone(__owned) } });
        }
        let head = self.header.implement_lend();
        let lent = self.each(quote!(__view), |placed| {
            build(self.path(placed), &placed.variant.fields, |field, value| {
                let lend = field.lend_item("lend");
                quote!(#lend(#value))
            })
        });
        let put = self.put(Put::Lent);
        quote! {
            #head {
                #[inline]
                fn lend(__view: &Self) -> Self {
                    #lent
                }

                #[inline]
                fn put_lent(__view: &Self, __writer: &mut __Writer<'_>, __cursor: &mut __Cursor) -> __Result<()> {
                    #put
                    __Result::Ok(())
                }
            }
        }
    }
}

fn extent() -> TokenStream {
    quote!(const { <Self as __wire::Wire>::LAYOUT.extent() })
}

/// The size of a variant's fields.
fn len(fields: &Run<'_>) -> TokenStream {
    let layout = fields.layout();
    quote!(const { #layout.item().extent().size })
}
