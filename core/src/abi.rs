//! The three facts about a C ABI that decide a frame's bytes.

use core::fmt;

/// Pointer width, alignment of 64-bit values, and byte order.
///
/// ```
/// use udi_core::Abi;
/// assert_eq!(Abi::from_name("powerpc"), Some(Abi::POWERPC));
/// assert_eq!(Abi::POWERPC.pointer_size(), 4);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Abi {
    pointer: u8,
    align64: u8,
    big_endian: bool,
}

impl Abi {
    /// 64-bit little-endian. aarch64 and riscv64 lay frames out the same way.
    pub const X86_64: Self = Self::of(8, 8, false);
    /// 32-bit little-endian, with 64-bit values aligned to 4.
    pub const I686: Self = Self::of(4, 4, false);
    /// 32-bit big-endian, with 64-bit values aligned to 8.
    pub const POWERPC: Self = Self::of(4, 8, true);
    /// 64-bit big-endian.
    pub const S390X: Self = Self::of(8, 8, true);
    /// The ABI this program was compiled for.
    pub const HOST: Self = Self::of(size_of::<usize>() as u8, align_of::<u64>() as u8, cfg!(target_endian = "big"));

    const fn of(pointer: u8, align64: u8, big_endian: bool) -> Self {
        Self { pointer, align64, big_endian }
    }

    /// Looks up `x86_64` (`amd64`), `aarch64` (`arm64`), `i686` (`i386`), `powerpc` (`ppc`), `s390x` or `host`.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name {
            "x86_64" | "amd64" | "aarch64" | "arm64" => Self::X86_64,
            "i686" | "i386" => Self::I686,
            "powerpc" | "ppc" => Self::POWERPC,
            "s390x" => Self::S390X,
            "host" => Self::HOST,
            _ => return None,
        })
    }

    /// Bytes in a pointer: 4 or 8.
    #[inline]
    pub const fn pointer_size(self) -> usize {
        self.pointer as usize
    }

    /// The alignment of a 64-bit integer or float inside a struct: 4 or 8.
    #[inline]
    pub const fn align64(self) -> usize {
        self.align64 as usize
    }

    /// Whether the most significant byte comes first.
    #[inline]
    pub const fn is_big_endian(self) -> bool {
        self.big_endian
    }

    pub(crate) const fn to_bytes(self) -> [u8; 3] {
        [self.pointer, self.align64, self.big_endian as u8]
    }

    pub(crate) const fn from_bytes(bytes: [u8; 3]) -> Option<Self> {
        match bytes {
            [4, 4 | 8, 0 | 1] | [8, 8, 0 | 1] => Some(Self::of(bytes[0], bytes[1], bytes[2] == 1)),
            _ => None,
        }
    }

    /// Reads an unsigned integer as wide as `bytes`, which holds at most 16.
    #[doc(hidden)]
    #[inline]
    pub fn load(self, bytes: &[u8]) -> u128 {
        let shift_in = |value: u128, byte: &u8| value << 8 | u128::from(*byte);
        if self.big_endian { bytes.iter().fold(0, shift_in) } else { bytes.iter().rev().fold(0, shift_in) }
    }

    /// Writes the low bytes of `value` over all of `bytes`, which holds at most 16.
    #[doc(hidden)]
    #[inline]
    pub fn store(self, bytes: &mut [u8], value: u128) {
        bytes.copy_from_slice(&value.to_le_bytes()[..bytes.len()]);
        if self.big_endian {
            bytes.reverse();
        }
    }
}

impl fmt::Display for Abi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let order = if self.big_endian { "big" } else { "little" };
        write!(f, "{}-bit {order}-endian (u64 aligned to {})", self.pointer * 8, self.align64)
    }
}
