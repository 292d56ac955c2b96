//! The `#[udi(…)]` attributes of a field, a parameter, a variant or a return value.

use syn::meta::ParseNestedMeta;
use syn::{Attribute, Expr, LitStr, Type};

/// What the attributes stand on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Field,
    FieldOfVariant,
    Variant,
    Parameter,
    Returned,
}

#[derive(Clone, Default)]
pub(crate) struct Options {
    pub(crate) repr: Option<Type>,
    /// The name on the wire.
    pub(crate) name: Option<String>,
    pub(crate) version: Option<Expr>,
    pub(crate) default: Option<Expr>,
    pub(crate) is_secret: bool,
    pub(crate) is_skipped: bool,
    pub(crate) is_added: bool,
    pub(crate) is_fallback: bool,
}

impl Place {
    /// As an error shows them. Each starts with its word.
    fn options(self) -> &'static [&'static str] {
        const NAME: &str = "name = \"…\"";
        match self {
            Self::Field => &["as = Type", NAME, "secret", "version = NUMBER", "skip", "added", "default = VALUE"],
            Self::FieldOfVariant => &["as = Type", NAME, "secret", "version = NUMBER", "skip", "default = VALUE"],
            Self::Variant => &[NAME, "added", "fallback"],
            Self::Parameter => &["as = Type", NAME, "secret", "version = NUMBER"],
            Self::Returned => &["as = Type", "secret", "version = NUMBER"],
        }
    }
}

impl Options {
    pub(crate) fn parse(attributes: &[Attribute], place: Place) -> syn::Result<Self> {
        let mut options = Self::default();
        for attribute in attributes.iter().filter(|attribute| attribute.path().is_ident("udi")) {
            attribute.parse_nested_meta(|option| options.take(&option, place))?;
        }
        if let Some(default) = options.default.as_ref().filter(|_| !options.is_skipped && !options.is_added) {
            return Err(syn::Error::new_spanned(default, "`default` is for a field that is `added` or has `skip`"));
        }
        Ok(options)
    }

    fn take(&mut self, option: &ParseNestedMeta<'_>, place: Place) -> syn::Result<()> {
        let word = option.path.get_ident().map(ToString::to_string).unwrap_or_default();
        if !place.options().iter().any(|known| known.split(' ').next() == Some(&word)) {
            return Err(option.error(format!("expected one of `{}`", place.options().join("`, `"))));
        }
        match &*word {
            "as" => self.repr = Some(option.value()?.parse()?),
            "name" => self.name = Some(wire_name(&option.value()?.parse()?)?),
            "version" => self.version = Some(option.value()?.parse()?),
            "default" => self.default = Some(option.value()?.parse()?),
            "secret" => self.is_secret = true,
            "skip" => self.is_skipped = true,
            "added" => self.is_added = true,
            _ => self.is_fallback = true,
        }
        Ok(())
    }
}

/// A name goes into fingerprints, traces and C headers, so it has to be one that Rust could have had.
pub(crate) fn wire_name(name: &LitStr) -> syn::Result<String> {
    let text = name.value();
    if text.is_empty() || !text.chars().all(|letter| letter.is_alphanumeric() || letter == '_') {
        return Err(syn::Error::new(name.span(), "a name on the wire holds letters, digits and underscores"));
    }
    Ok(text)
}
