//! Paths. They travel as their bytes on Unix, and elsewhere as UTF-8.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use std::path::{Path, PathBuf};

use super::pointers::owner;
use super::{Borrows, Label, Lend, Names, Wire};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

fn bytes_of(path: &Path) -> Option<&[u8]> {
    (cfg!(unix) || path.to_str().is_some()).then_some(path.as_os_str().as_encoded_bytes())
}

fn path_of(bytes: &[u8]) -> Option<&Path> {
    #[cfg(unix)]
    return Some(Path::new(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes)));
    #[cfg(not(unix))]
    str::from_utf8(bytes).ok().map(Path::new)
}

impl Wire for &Path {
    type View<'a> = &'a Path;
    type Owned = PathBuf;
    const LAYOUT: LayoutBuf = <&[u8]>::LAYOUT;
    const NULLABLE: bool = true;

    fn own(view: &Path) -> PathBuf {
        view.into()
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push::<u8>(view.as_os_str().as_encoded_bytes());
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        path_of(borrows.take::<u8>()?)
    }

    fn measure(view: &&Path, size: &mut Size) -> Result<(), FrameError> {
        size.object(bytes_of(view).ok_or(FrameError::BadUtf8 { at: 0 })?.len())
    }

    fn put(view: &Path, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        <&[u8]>::put(view.as_os_str().as_encoded_bytes(), writer, cursor)
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<&'a Path, FrameError> {
        path_of(<&[u8]>::get(reader, cursor)?).ok_or_else(|| reader.reject::<PathBuf>(&"it is not UTF-8"))
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label { names: Names::Meaning("path"), ..Label::new(name) });
    }
}

impl Lend for &Path {
    fn lend(owned: &PathBuf) -> &Path {
        owned
    }
}

owner!([] PathBuf, &Path, &Path, Self::from, Self::clone);
owner!([] Box<Path>, &Path, &Path, Self::from, Self::clone);
owner!([] Arc<Path>, &Path, &Path, Self::from, Self::clone);
