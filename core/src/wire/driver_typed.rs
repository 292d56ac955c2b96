//! An object whose type the driver picks, call by call.

use smallvec::SmallVec;

use super::{Borrows, Lend, Plain, Wire, plain};
use crate::Abi;
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Code, Cursor, Layout, LayoutBuf, LayoutFault};

/// The most bytes in a layout that travels. A peer chooses it, and it is walked for each call.
const MAX_LAYOUT_LEN: usize = 512;

/// Any [`Plain`] value, or none, together with its layout. The layout travels too, so the value
/// can be converted between ABIs.
///
/// Value and layout live inline up to 32 bytes together.
///
/// ```
/// use udi_core::wire::DriverTyped;
/// let params = DriverTyped::new([4096u32, 0]);
/// assert_eq!(params.get::<[u32; 2]>(), Some([4096, 0]));
/// assert_eq!(params.get::<u64>(), None);
/// ```
#[doc(alias = "UDI_DL_INLINE_DRIVER_TYPED")]
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DriverTyped {
    /// The value, then the layout.
    bytes: SmallVec<[u8; 32]>,
    value_len: usize,
}

impl DriverTyped {
    /// Wraps `value`.
    #[inline]
    pub fn new<T: Plain>(value: T) -> Self {
        let mut bytes = SmallVec::from_elem(0, size_of::<T>());
        value.store(&mut bytes);
        bytes.extend_from_slice(Members::<T>::LAYOUT.as_bytes());
        Self { bytes, value_len: size_of::<T>() }
    }

    /// The value, if it has the layout of a `T` and is a valid one.
    #[inline]
    pub fn get<T: Plain>(&self) -> Option<T> {
        let (value, layout) = self.parts();
        if layout == Members::<T>::LAYOUT.as_bytes() { plain::read(value).ok() } else { None }
    }

    /// Whether there is no value, which travels as a null pointer. This is the default.
    pub fn is_none(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    fn parts(&self) -> (&[u8], &[u8]) {
        self.bytes.split_at(self.value_len)
    }

    /// Checks the layout that came with the `len` bytes at offset `at`.
    pub(crate) fn check(layout: &[u8], abi: Abi, at: usize, len: Option<usize>) -> Result<Layout<'_>, FrameError> {
        if layout.len() > MAX_LAYOUT_LEN {
            return Err(FrameError::BadDriverLayout(LayoutFault::TooLong));
        }
        let layout = Layout::parse(layout).map_err(|error| FrameError::BadDriverLayout(error.fault))?;
        if !layout.is_plain() {
            return Err(FrameError::DriverLayoutNotPlain);
        }
        match len {
            Some(len) if len != layout.extent(abi).size => Err(FrameError::BadLength { at: at as u32 }),
            _ => Ok(layout),
        }
    }
}

struct Members<T>(T);

impl<T: Wire> Members<T> {
    const BUF: &'static LayoutBuf = &{
        let members = T::LAYOUT.members();
        assert!(members.descriptor_len() <= MAX_LAYOUT_LEN, "a driver-typed value's layout is longer than 512 bytes");
        members
    };
    const LAYOUT: Layout<'static> = Self::BUF.layout();
}

impl Wire for DriverTyped {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::InlineDriverTyped);

    #[inline(always)]
    fn own(view: Self) -> Self {
        view
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    #[inline]
    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        let (value, layout) = view.parts();
        if view.is_none() { Ok(()) } else { size.object(value.len()).and_then(|()| size.object(layout.len())) }
    }

    #[inline]
    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        if view.is_none() {
            return writer.word(cursor, 0);
        }
        let (value, layout) = view.parts();
        writer.object(cursor, value.len())?.copy_from_slice(value);
        let start = writer.append(layout.len())?;
        writer.store(start, layout)
    }

    #[inline]
    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        let Some((at, value)) = reader.object(cursor)? else { return Ok(Self::default()) };
        let layout = Self::check(reader.following()?, Abi::HOST, at, Some(value.len()))?;
        let mut bytes = SmallVec::from_slice(value);
        bytes.extend_from_slice(layout.as_bytes());
        Ok(Self { bytes, value_len: value.len() })
    }
}

impl Lend for DriverTyped {
    fn lend(owned: &Self) -> Self {
        owned.clone()
    }
}
