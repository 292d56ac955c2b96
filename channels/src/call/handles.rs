//! Fields that hold the number of a handle.

use udi_core::frame::{FrameError, Reader, Writer};
use udi_core::layout::Cursor;

use crate::Handle;
use crate::port::Handles;

pub(crate) fn put_handle(handle: Handle, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
    let handles = writer.handles::<Handles>()?;
    handles.push(Some(handle));
    let number = handles.len();
    writer.word(cursor, number)
}

/// Takes the handle that the next field names, if `pick` accepts it.
pub(crate) fn take_handle<T>(
    reader: &mut Reader<'_>,
    cursor: &mut Cursor,
    pick: impl FnOnce(Handle) -> Option<T>,
) -> Result<T, FrameError> {
    let (at, number) = reader.word(cursor)?;
    let index = number.checked_sub(1).ok_or(FrameError::Null { at })?;
    let handle = reader.handles::<Handles>().and_then(|handles| handles.get_mut(usize::try_from(index).ok()?)?.take());
    handle.and_then(pick).ok_or(FrameError::BadHandle { at })
}

/// A descriptor that a call can own: a newtype, since `Wire` belongs to another crate.
#[cfg(unix)]
mod descriptor {
    use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

    use udi_core::frame::Size;
    use udi_core::layout::{Code, LayoutBuf};
    use udi_core::wire::Wire;

    use super::{Cursor, FrameError, Handle, Reader, Writer, put_handle, take_handle};

    /// A file descriptor as a field or argument. It moves to the receiver, in this process or another.
    #[derive(Debug)]
    pub struct Descriptor(pub OwnedFd);

    impl AsFd for Descriptor {
        fn as_fd(&self) -> BorrowedFd<'_> {
            self.0.as_fd()
        }
    }

    impl Wire for Descriptor {
        type View<'a> = Self;
        type Owned = Self;
        const LAYOUT: LayoutBuf = LayoutBuf::of(Code::Descriptor);
        const NULLABLE: bool = true;

        fn own(view: Self) -> Self {
            view
        }

        fn measure(_view: &Self, size: &mut Size) -> Result<(), FrameError> {
            size.has_descriptor = true;
            size.handle()
        }

        fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
            put_handle(Handle::Descriptor(view.0), writer, cursor)
        }

        fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
            take_handle(
                reader,
                cursor,
                |handle| if let Handle::Descriptor(fd) = handle { Some(Self(fd)) } else { None },
            )
        }
    }
}

#[cfg(unix)]
pub use descriptor::Descriptor;
