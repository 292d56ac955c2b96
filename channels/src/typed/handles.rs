//! Fields that hold the number of a handle.

use udi_core::frame::{FrameError, Reader, Size, Writer};
use udi_core::layout::{Code, Cursor, LayoutBuf};
use udi_core::wire::{Borrows, Lend, Wire};

use super::end::End;
use super::ops::OpsVector;
use crate::buf::Buf;
use crate::endpoint::{Handle, Handles, LooseEnd};

fn put_handle(handle: Handle, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
    let handles = writer.handles::<Handles>()?;
    handles.push(Some(handle));
    let number = handles.len();
    writer.word(cursor, number)
}

/// Takes the handle that the next field names, if `pick` accepts it.
fn take_handle<T>(
    reader: &mut Reader<'_>,
    cursor: &mut Cursor,
    pick: impl FnOnce(Handle) -> Option<T>,
) -> Result<T, FrameError> {
    let (at, number) = reader.word(cursor)?;
    let index = number.checked_sub(1).ok_or(FrameError::Null { at })?;
    let handle = reader.handles::<Handles>().and_then(|handles| handles.get_mut(usize::try_from(index).ok()?)?.take());
    handle.and_then(pick).ok_or(FrameError::BadHandle { at })
}

impl Wire for Buf {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::Buf);
    const NULLABLE: bool = true;

    #[inline]
    fn own(view: Self) -> Self {
        view.filled()
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    #[inline]
    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        size.buffer_bytes = size.buffer_bytes.saturating_add(view.len());
        size.handle()
    }

    #[inline]
    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        put_handle(Handle::Buf(view), writer, cursor)
    }

    /// A null buffer is an empty one, as in UDI.
    #[inline]
    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        match take_handle(reader, cursor, |handle| if let Handle::Buf(buf) = handle { Some(buf) } else { None }) {
            Err(FrameError::Null { .. }) => Ok(Self::new()),
            taken => taken,
        }
    }

    #[inline]
    fn forget_contents(view: &mut Self) {
        *view = view.hollowed();
    }
}

impl Lend for Buf {
    fn lend(owned: &Self) -> Self {
        owned.clone()
    }
}

impl Wire for LooseEnd {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::Channel);
    const NULLABLE: bool = true;

    fn own(view: Self) -> Self {
        view
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        size.has_busy_end |= view.is_busy(0);
        size.handle()
    }

    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        put_handle(Handle::End(view), writer, cursor)
    }

    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        take_handle(reader, cursor, |handle| if let Handle::End(end) = handle { Some(end) } else { None })
    }
}

impl<V: OpsVector> Wire for End<V> {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = LooseEnd::LAYOUT;
    const NULLABLE: bool = true;

    fn own(view: Self) -> Self {
        view
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        size.has_busy_end |= view.is_busy();
        size.handle()
    }

    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        LooseEnd::put(view.into(), writer, cursor)
    }

    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        take_handle(reader, cursor, |handle| if let Handle::End(end) = handle { end.typed().ok() } else { None })
    }
}

/// A descriptor that a call can own: a newtype, since `Wire` belongs to another crate.
#[cfg(unix)]
mod descriptor {
    use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

    use udi_core::frame::Size;
    use udi_core::layout::{Code, LayoutBuf};
    use udi_core::wire::{Borrows, Wire};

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

        fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
            Some(copy)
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
