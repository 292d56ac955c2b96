//! The codes that a layout is written in.

macro_rules! codes {
    ($($(#[$doc:meta])* $name:ident = $number:literal,)*) => {
        /// One kind of layout element. Numbers from 224 are extensions to UDI.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[repr(u8)]
        pub enum Code {
            $($(#[$doc])* $name = $number,)*
        }

        impl Code {
            /// The code with this number, if there is one.
            pub const fn from_byte(byte: u8) -> Option<Self> {
                match byte {
                    $($number => Some(Self::$name),)*
                    _ => None,
                }
            }
        }
    };
}

codes! {
    /// Closes the layout, or the innermost nested one.
    #[doc(alias = "UDI_DL_END")] End = 0,
    /// `u8`.
    #[doc(alias = "UDI_DL_UBIT8_T")] U8 = 1,
    /// `i8`.
    #[doc(alias = "UDI_DL_SBIT8_T")] I8 = 2,
    /// `u16`.
    #[doc(alias = "UDI_DL_UBIT16_T")] U16 = 3,
    /// `i16`.
    #[doc(alias = "UDI_DL_SBIT16_T")] I16 = 4,
    /// `u32`.
    #[doc(alias = "UDI_DL_UBIT32_T")] U32 = 5,
    /// `i32`.
    #[doc(alias = "UDI_DL_SBIT32_T")] I32 = 6,
    /// One byte; any value but 0 is true.
    #[doc(alias = "UDI_DL_BOOLEAN_T")] Bool = 7,
    /// A [`Status`](crate::Status).
    #[doc(alias = "UDI_DL_STATUS_T")] Status = 8,
    /// An 8-bit index.
    #[doc(alias = "UDI_DL_INDEX_T")] Index = 20,
    /// A loose channel end, by handle.
    #[doc(alias = "UDI_DL_CHANNEL_T")] Channel = 30,
    /// An opaque token for the request that caused this one.
    #[doc(alias = "UDI_DL_ORIGIN_T")] Origin = 32,
    /// A buffer, by handle. The three operands are its [`Preserve`](super::Preserve) rule.
    #[doc(alias = "UDI_DL_BUF")] Buf = 40,
    /// The next control block of a chain.
    #[doc(alias = "UDI_DL_CB")] Chain = 41,
    /// A pointer to raw bytes that belong to the control block.
    #[doc(alias = "UDI_DL_INLINE_UNTYPED")] InlineUntyped = 42,
    /// A pointer to a struct whose layout travels with it.
    #[doc(alias = "UDI_DL_INLINE_DRIVER_TYPED")] InlineDriverTyped = 43,
    /// A pointer to raw bytes with an allocation of their own.
    #[doc(alias = "UDI_DL_MOVABLE_UNTYPED")] MovableUntyped = 44,
    /// A pointer to one struct. Its layout follows.
    #[doc(alias = "UDI_DL_INLINE_TYPED")] InlineTyped = 50,
    /// A pointer to one struct with an allocation of its own. Its layout follows.
    #[doc(alias = "UDI_DL_MOVABLE_TYPED")] MovableTyped = 51,
    /// An array in place. A count and the item's layout follow.
    #[doc(alias = "UDI_DL_ARRAY")] Array = 52,
    /// An opaque token for programmed I/O.
    #[doc(alias = "UDI_DL_PIO_HANDLE_T")] PioHandle = 200,
    /// An opaque token for DMA constraints.
    #[doc(alias = "UDI_DL_DMA_CONSTRAINTS_T")] DmaConstraints = 201,
    /// `u64`.
    U64 = 224,
    /// `i64`.
    I64 = 225,
    /// `u128`, aligned to 16 on every ABI.
    U128 = 226,
    /// `i128`, aligned to 16 on every ABI.
    I128 = 227,
    /// `f32`.
    F32 = 228,
    /// `f64`.
    F64 = 229,
    /// A pointer to any number of items. The item's layout follows.
    Slice = 230,
    /// A pointer to UTF-8 text.
    Text = 231,
    /// A pointer to an rkyv archive.
    Archive = 232,
    /// A file descriptor, by handle.
    Descriptor = 233,
    /// An array in place. A two-byte count, low byte first, and the item's layout follow.
    LongArray = 234,
    /// A pointer to what later versions have added to a type. A layout of typed pointers follows,
    /// which may be empty. The object may hold fewer or more of them.
    Added = 235,
}

impl Code {
    /// How many bytes stand between the code and its nested layout or the next code.
    pub(crate) const fn operands(self) -> usize {
        match self {
            Self::Buf => 3,
            Self::LongArray => 2,
            Self::Array => 1,
            _ => 0,
        }
    }

    /// Whether a layout follows the operands.
    pub(crate) const fn nests(self) -> bool {
        self.is_array() || matches!(self, Self::InlineTyped | Self::MovableTyped | Self::Slice | Self::Added)
    }

    pub(crate) const fn is_array(self) -> bool {
        matches!(self, Self::Array | Self::LongArray)
    }

    pub(crate) const fn is_signed(self) -> bool {
        matches!(self, Self::I8 | Self::I16 | Self::I32 | Self::I64 | Self::I128)
    }

    /// The width of a number, which is the same on every ABI.
    pub(crate) const fn width(self) -> Option<usize> {
        Some(match self {
            Self::U8 | Self::I8 | Self::Bool | Self::Index => 1,
            Self::U16 | Self::I16 => 2,
            Self::U32 | Self::I32 | Self::Status | Self::F32 => 4,
            Self::U64 | Self::I64 | Self::F64 => 8,
            Self::U128 | Self::I128 => 16,
            _ => return None,
        })
    }
}
