//! Several control blocks in one call.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};

use smallvec::SmallVec;

use super::{Borrows, ControlBlock, Label, Lend, Wire};
use crate::Abi;
use crate::frame::{FrameError, Header, MAX_CHAIN, Reader, Size, Writer};
use crate::layout::{Code, Cursor, LayoutBuf};

/// One to [`MAX_CHAIN`] control blocks that travel as a single call.
///
/// Declare an op's `cb` as `Chain<T>`. The chain pointer goes before the fields of `T`. A chain of
/// up to eight lives inline; a longer one makes an allocation.
#[doc(alias = "UDI_DL_CB")]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain<T>(SmallVec<[T; 8]>);

impl<T> Chain<T> {
    /// An empty chain. It cannot be sent until it holds a control block.
    pub fn new() -> Self {
        Self(SmallVec::new())
    }

    /// Adds a control block at the end.
    pub fn push(&mut self, cb: T) {
        self.0.push(cb);
    }
}

impl<T> Default for Chain<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> From<T> for Chain<T> {
    fn from(cb: T) -> Self {
        core::iter::once(cb).collect()
    }
}

impl<T> Deref for Chain<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Chain<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> FromIterator<T> for Chain<T> {
    fn from_iter<I: IntoIterator<Item = T>>(cbs: I) -> Self {
        Self(cbs.into_iter().collect())
    }
}

impl<T> IntoIterator for Chain<T> {
    type Item = T;
    type IntoIter = smallvec::IntoIter<[T; 8]>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<T: ControlBlock> ControlBlock for Chain<T> {
    const NUMBER: u8 = T::NUMBER;
    const FIELDS: &'static [(&'static str, usize)] = &[];
}

impl<T: ControlBlock> Wire for Chain<T> {
    type View<'a> = Chain<T::View<'a>>;
    type Owned = Chain<T::Owned>;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::Chain).then(&T::LAYOUT);
    const DIRECT: bool = T::DIRECT;

    fn own(view: Self::View<'_>) -> Self::Owned {
        view.into_iter().map(T::own).collect()
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        view.iter().for_each(|item| T::note_borrows(item, borrows));
    }

    fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        copy.into_iter().map(|item| T::restore(item, borrows)).collect()
    }

    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        let (first, rest) = view.split_first().filter(|_| view.len() <= MAX_CHAIN).ok_or(FrameError::BadChain)?;
        T::measure(first, size)?;
        rest.iter().try_for_each(|cb| {
            size.object(const { Self::LAYOUT.frame_size() })?;
            T::measure(cb, size)
        })
    }

    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        let mut cbs = view.into_iter();
        let mut link = *cursor;
        writer.word(cursor, 0)?;
        T::put(cbs.next().ok_or(FrameError::BadChain)?, writer, cursor)?;
        for cb in cbs {
            let start = writer.record(&mut link, const { Self::LAYOUT.frame_size() })?;
            link = Cursor::at(start + Header::size(Abi::HOST));
            let mut fields = link;
            writer.word(&mut fields, 0)?;
            T::put(cb, writer, &mut fields)?;
        }
        Ok(())
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        let mut link = *cursor;
        reader.word(cursor)?;
        let mut chain = Chain::from(T::get(reader, cursor)?);
        while let Some(start) = reader.record(&mut link, const { Self::LAYOUT.frame_size() })? {
            if chain.len() == MAX_CHAIN {
                return Err(FrameError::BadChain);
            }
            link = Cursor::at(start + Header::size(Abi::HOST));
            let mut fields = link;
            reader.word(&mut fields)?;
            chain.push(T::get(reader, &mut fields)?);
        }
        Ok(chain)
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label::new("chain"));
        T::label(name, labels);
    }

    fn forget_contents(view: &mut Self::View<'_>) {
        view.iter_mut().for_each(T::forget_contents);
    }
}

impl<T: ControlBlock + Lend> Lend for Chain<T> {
    fn lend(owned: &Self::Owned) -> Self::View<'_> {
        owned.iter().map(T::lend).collect()
    }
}
