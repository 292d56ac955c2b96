//! Layout descriptors, and the walker that places their elements as a C compiler would.
//!
//! Everything here is `const`, so typed stubs and run-time readers share one description.
//!
//! ```
//! use udi_core::{Abi, layout::Layout};
//!
//! let layout = Layout::parse(&[5, 42, 44, 1, 0])?;
//! assert_eq!(layout.offsets(Abi::POWERPC).collect::<Vec<_>>(), [0, 4, 8, 12]);
//! assert_eq!(layout.extent(Abi::X86_64).size, 32);
//! # Ok::<(), udi_core::layout::LayoutError>(())
//! ```

mod build;
mod code;
mod parse;
mod walk;

#[doc(hidden)]
pub use build::LayoutBuf;
pub use code::Code;
pub use parse::{Element, Layout, LayoutError, LayoutFault, MAX_DEPTH, MAX_LEN, MAX_SIZE, Preserve};
#[doc(hidden)]
pub use walk::Cursor;
pub use walk::Extent;
