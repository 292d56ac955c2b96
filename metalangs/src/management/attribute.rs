//! The attributes that describe a child, and filters on them.

use std::fmt;

use udi_channels::{Error, Wire};

/// How an attribute's bytes are to be read.
#[doc(alias = "udi_instance_attr_type_t")]
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
enum Type {
    None = 0,
    Text = 1,
    Bytes = 2,
    Number = 3,
    Bool = 4,
    File = 5,
}

/// An attribute's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// No value.
    None,
    /// Text, of up to 63 bytes.
    Text(&'a str),
    /// Up to 64 bytes.
    Bytes(&'a [u8]),
    /// A number.
    Number(u32),
    /// A truth value.
    Bool(bool),
    /// The name of a file, of up to 63 bytes.
    File(&'a str),
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text)
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl From<u32> for Value<'_> {
    fn from(number: u32) -> Self {
        Self::Number(number)
    }
}

impl From<bool> for Value<'_> {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

fn padded<const N: usize>(bytes: &[u8]) -> Option<[u8; N]> {
    let mut padded = [0; N];
    padded.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(padded)
}

/// The bytes up to the first NUL, if they are text.
fn terminated(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes.split(|&byte| byte == 0).next()?).ok()
}

fn encode_name(name: &str) -> Result<[u8; 32], Error> {
    let fits = (1..32).contains(&name.len()) && !name.contains('\0');
    padded(name.as_bytes())
        .filter(|_| fits)
        .ok_or(Error::Invalid("an attribute's name takes 1 to 31 bytes, and no NUL"))
}

impl<'a> Value<'a> {
    /// A number is little-endian on every host, and the length of text counts its NUL.
    fn encode(self) -> Result<([u8; 64], u8, Type), Error> {
        let text = |text: &str, kind| (padded(text.as_bytes()).filter(|_| !text.contains('\0')), text.len() + 1, kind);
        match match self {
            Self::None => (padded(&[]), 0, Type::None),
            Self::Text(value) => text(value, Type::Text),
            Self::File(value) => text(value, Type::File),
            Self::Bytes(bytes) => (padded(bytes), bytes.len(), Type::Bytes),
            Self::Number(number) => (padded(&number.to_le_bytes()), 4, Type::Number),
            Self::Bool(value) => (padded(&[value.into()]), 1, Type::Bool),
        } {
            (Some(bytes), len @ ..=64, kind) => Ok((bytes, len as u8, kind)),
            _ => Err(Error::Invalid("an attribute's value takes up to 64 bytes, or up to 63 of text with no NUL")),
        }
    }

    /// Text that is not UTF-8 is given as bytes.
    fn decode(all: &'a [u8; 64], len: u8, kind: Type) -> Self {
        let bytes = &all[..usize::from(len).min(64)];
        match kind {
            Type::None => Self::None,
            Type::Text => terminated(bytes).map_or(Self::Bytes(bytes), Self::Text),
            Type::File => terminated(bytes).map_or(Self::Bytes(bytes), Self::File),
            Type::Bytes => Self::Bytes(bytes),
            Type::Number => Self::Number(u32::from_le_bytes([all[0], all[1], all[2], all[3]])),
            Type::Bool => Self::Bool(all[0] != 0),
        }
    }
}

/// A named value that describes a child.
///
/// ```
/// use udi_metalangs::management::{Attribute, Value};
/// assert_eq!(Attribute::new("blocks", 2048)?.value(), Value::Number(2048));
/// # Ok::<(), udi_channels::Error>(())
/// ```
#[doc(alias = "udi_instance_attr_list_t")]
#[derive(Wire, Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Attribute {
    name: [u8; 32],
    value: [u8; 64],
    len: u8,
    kind: Type,
}

impl Attribute {
    /// Makes an attribute.
    ///
    /// # Errors
    /// The name is empty or longer than 31 bytes, or the value is too long.
    pub fn new<'a>(name: &str, value: impl Into<Value<'a>>) -> Result<Self, Error> {
        let (value, len, kind) = value.into().encode()?;
        Ok(Self { name: encode_name(name)?, value, len, kind })
    }

    /// The name, or an empty one if a peer sent one that is not UTF-8.
    pub fn name(&self) -> &str {
        terminated(&self.name).unwrap_or_default()
    }

    /// The value.
    pub fn value(&self) -> Value<'_> {
        Value::decode(&self.value, self.len, self.kind)
    }
}

impl fmt::Debug for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} = {:?}", self.name(), self.value())
    }
}

/// Narrows an enumeration to the children whose attribute lies in a range.
#[doc(alias = "udi_filter_element_t")]
#[derive(Wire, Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Filter {
    name: [u8; 32],
    min: [u8; 64],
    min_len: u8,
    max: [u8; 64],
    max_len: u8,
    kind: Type,
    padding: u8,
    /// Little-endian on every host, since a filter travels as untyped bytes.
    stride: [u8; 4],
}

impl Filter {
    /// The values from `min` to `max`, in steps of `stride`.
    ///
    /// # Errors
    /// The two bounds are of different types, or as for [`Attribute::new`].
    pub fn new<'a>(
        name: &str,
        min: impl Into<Value<'a>>,
        max: impl Into<Value<'a>>,
        stride: u32,
    ) -> Result<Self, Error> {
        let ((min, min_len, kind), (max, max_len, other)) = (min.into().encode()?, max.into().encode()?);
        if kind != other {
            return Err(Error::Invalid("a filter's bounds must be of one type"));
        }
        Ok(Self {
            name: encode_name(name)?,
            min,
            min_len,
            max,
            max_len,
            kind,
            padding: 0,
            stride: stride.to_le_bytes(),
        })
    }

    /// The attribute's name.
    pub fn name(&self) -> &str {
        terminated(&self.name).unwrap_or_default()
    }

    /// The lowest value.
    pub fn min(&self) -> Value<'_> {
        Value::decode(&self.min, self.min_len, self.kind)
    }

    /// The highest value.
    pub fn max(&self) -> Value<'_> {
        Value::decode(&self.max, self.max_len, self.kind)
    }

    /// The step between values.
    pub fn stride(&self) -> u32 {
        u32::from_le_bytes(self.stride)
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} in {:?}..={:?} by {}", self.name(), self.min(), self.max(), self.stride())
    }
}
