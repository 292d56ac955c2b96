//! The fields and variants that later versions add to a growable type.
//!
//! The type ends with a pointer to a list of pointers, one for each addition. The handshake does not
//! compare those, so each starts with a check of its own name and type. That keeps two versions which
//! have added different things from misreading each other.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::{Field, Label, Names};
use crate::Abi;
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::handshake::check_of_addition;
use crate::layout::{Cursor, Layout};

const POINTER: usize = Abi::HOST.pointer_size();

/// An addition's check once it has been worked out, or 0. Threads that race store the same number.
pub struct Check(AtomicU32);

impl Check {
    /// One that is not known yet.
    #[allow(clippy::new_without_default, reason = "it is for statics")]
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }
}

/// One added field or variant.
pub struct Addition {
    /// Its name on the wire.
    pub name: &'static str,
    /// Its place among its type's additions.
    pub index: usize,
    /// That of its fields.
    pub layout: Layout<'static>,
    /// The size of its check and fields.
    pub len: usize,
    /// Its fields.
    pub fields: &'static [Field],
    /// `None` if its type is generic, since all instances would share the static.
    pub check: Option<&'static Check>,
}

impl Addition {
    fn check(&self) -> u32 {
        let Some(check) = self.check else { return self.generic_check() };
        if let known @ 1.. = check.0.load(Relaxed) {
            return known;
        }
        let value = self.work_out_check();
        check.0.store(value, Relaxed);
        value
    }

    fn work_out_check(&self) -> u32 {
        check_of_addition(self.name, self.layout, &Field::labels(self.fields))
    }

    #[cfg(not(feature = "std"))]
    fn generic_check(&self) -> u32 {
        self.work_out_check()
    }

    /// All that a check depends on is static, so the same addresses give the same check.
    #[cfg(feature = "std")]
    fn generic_check(&self) -> u32 {
        use alloc::collections::BTreeMap;
        use core::cell::RefCell;

        std::thread_local!(static KNOWN: RefCell<BTreeMap<[usize; 5], u32>> = const { RefCell::new(BTreeMap::new()) });
        let Self { name, layout, fields, .. } = self;
        let key =
            [name.as_ptr().addr(), name.len(), layout.as_bytes().as_ptr().addr(), fields.as_ptr().addr(), fields.len()];
        if let Ok(Some(known)) = KNOWN.try_with(|known| known.borrow().get(&key).copied()) {
            return known;
        }
        let value = self.work_out_check();
        // A thread that is ending does without.
        let _ = KNOWN.try_with(|known| known.borrow_mut().insert(key, value));
        value
    }

    /// The label of its pointer.
    pub(super) fn label(&self) -> Label {
        let check = Label { names: Names::Open(alloc::vec![("value", self.check().into())]), ..Label::new("check") };
        Label { members: [check].into_iter().chain(Field::labels(self.fields)).collect(), ..Label::new(self.name) }
    }
}

/// Where a value's list of pointers lies in its frame.
#[derive(Clone, Copy)]
pub struct Additions {
    start: usize,
    count: usize,
}

impl Additions {
    /// Adds a list of `count` pointers.
    #[inline]
    pub fn measure(size: &mut Size, count: usize) -> Result<(), FrameError> {
        if count == 0 { Ok(()) } else { size.object(count * POINTER) }
    }

    /// Appends it, and points the next field at it.
    pub fn put(writer: &mut Writer<'_>, cursor: &mut Cursor, count: usize) -> Result<Self, FrameError> {
        let start =
            if count == 0 { writer.word(cursor, 0).map(|()| 0) } else { writer.record(cursor, count * POINTER) };
        Ok(Self { start: start?, count })
    }

    /// Finds it. It may be of any length.
    pub fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        let (start, bytes) = reader.object(cursor)?.unwrap_or_default();
        if !bytes.len().is_multiple_of(POINTER) {
            return Err(FrameError::BadLength { at: start as u32 });
        }
        Ok(Self { start, count: bytes.len() / POINTER })
    }

    fn pointer(self, addition: &Addition) -> Cursor {
        Cursor::at(self.start + addition.index * POINTER)
    }

    /// Appends an addition with its check, and gives the place of its fields.
    pub fn put_fields(self, writer: &mut Writer<'_>, addition: &Addition) -> Result<Cursor, FrameError> {
        let start = writer.record(&mut self.pointer(addition), addition.len)?;
        writer.store(start, &addition.check().to_ne_bytes())?;
        Ok(Cursor::at(start + size_of::<u32>()))
    }

    /// Finds them, unless the sender lacks that addition.
    pub fn get_fields(self, reader: &mut Reader<'_>, addition: &Addition) -> Result<Option<Cursor>, FrameError> {
        if addition.index >= self.count {
            return Ok(None);
        }
        let Some((start, bytes)) = reader.object(&mut self.pointer(addition))? else { return Ok(None) };
        if bytes.len() != addition.len || !bytes.starts_with(&addition.check().to_ne_bytes()) {
            return Err(FrameError::OtherAddition { name: addition.name });
        }
        Ok(Some(Cursor::at(start + size_of::<u32>())))
    }
}
