//! rkyv values as fields and arguments.

use std::fmt;
use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::ops::{Deref, Range};
use std::sync::OnceLock;

use rkyv::api::high::{HighDeserializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor::{Failure, Source, Strategy};
use rkyv::ser::allocator::ArenaHandle;
use rkyv::ser::sharing::Share;
use rkyv::ser::{Positional, Serializer, Writer as ArchiveWriter};
use rkyv::validation::{Validator, archive::ArchiveValidator, shared::SharedValidator};
use udi_core::frame::{FrameError, OBJECT_ALIGN, Reader, Size, Writer};
use udi_core::layout::{Code, Cursor, LayoutBuf};
use udi_core::wire::{Borrows, Label, Lend, Names, Wire};

/// How many pointers deep an archive may nest.
const MAX_DEPTH: usize = 64;
/// The last is the most that Rust allows a type.
const ALIGNMENTS: [usize; 5] = [OBJECT_ALIGN, 256, 4096, LARGEST_RECEIVED, 1 << 29];
/// The most that is tried for bytes that may be no archive at all.
const LARGEST_RECEIVED: usize = 64 << 10;

/// Where an archive is serialised to: a slot, or nowhere, to measure it.
pub struct Sink<'a> {
    bytes: Option<&'a mut [u8]>,
    position: usize,
}

impl Positional for Sink<'_> {
    fn pos(&self) -> usize {
        self.position
    }
}

impl ArchiveWriter<Failure> for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let end = self.position + bytes.len();
        if end > udi_core::frame::MAX_LEN {
            return Err(Failure::new(FrameError::TooLarge));
        }
        if let Some(slot) = &mut self.bytes {
            slot.get_mut(self.position..end).ok_or(Failure)?.copy_from_slice(bytes);
        }
        self.position = end;
        Ok(())
    }
}

/// A type that derives rkyv's `Archive` and `Serialize`.
pub trait Archivable:
    rkyv::Archive<Archived: for<'a> CheckBytes<HighValidator<'a, Failure>>>
    + for<'a, 'b> rkyv::Serialize<Strategy<Serializer<Sink<'a>, ArenaHandle<'b>, Share>, Failure>>
    + 'static
{
}

impl<T> Archivable for T where
    T: rkyv::Archive<Archived: for<'a> CheckBytes<HighValidator<'a, Failure>>>
        + for<'a, 'b> rkyv::Serialize<Strategy<Serializer<Sink<'a>, ArenaHandle<'b>, Share>, Failure>>
        + 'static
{
}

/// Any rkyv value as a field or argument. It is serialised straight into the slot, and the
/// receiver reads it there: this dereferences to the validated archive.
///
/// **Declare a version, and raise it whenever `T` or any type within it changes.** An archive has no
/// description of its structure. Without a version the handshake compares only the name and size of
/// `T` itself, and a peer that differs deeper down **reads wrong values, with no error**.
///
/// An archive may nest 64 pointers deep; a deeper one fails at the sender. `T` itself may need alignment up to 16. If what it points
/// to needs more, the receiver may have to read a copy. A send method takes a plain `&T` for it.
///
/// ```
/// use udi_channels::{Archive, channel, metalanguage};
///
/// #[metalanguage]
/// pub trait Index {
///     fn add(#[udi(version = 1)] words: Archive<'_, Vec<String>>);
/// }
///
/// let (client, mut server) = channel::<Index>();
/// client.add(&vec!["zero".to_owned(), "copy".to_owned()]).wait()?;
/// server.recv(|IndexCall::Add { words }| assert_eq!(words[1], "copy")).wait()?;
/// # Ok::<(), udi_channels::Error>(())
/// ```
pub struct Archive<'a, T>(Form<'a, T>, Invariant<T>);

/// A subtype of `T` can have another archived form, so it must not pass for `T`.
type Invariant<T> = PhantomData<fn(T) -> T>;

/// The bytes in each form have passed [`validate`] for `T`.
enum Form<'a, T> {
    /// The sender's value. It is archived here only if the sender itself looks at the archive.
    Value(&'a T, OnceLock<Aligned>),
    Borrowed(&'a [u8]),
    Owned(Aligned),
}

/// Gives the archive's length.
fn serialise<T: Archivable>(value: &T, bytes: Option<&mut [u8]>) -> Result<usize, FrameError> {
    let sink = rkyv::api::high::to_bytes_in::<_, Failure>(value, Sink { bytes, position: 0 });
    sink.map(|sink| sink.position).map_err(|_| FrameError::Unserialisable)
}

fn validate<T: Archivable>(bytes: &[u8]) -> Result<(), Failure> {
    const { assert!(align_of::<T::Archived>() <= OBJECT_ALIGN, "an archive may need alignment up to 16") }
    let mut validator = Validator::new(
        ArchiveValidator::with_max_depth(bytes, NonZeroUsize::new(MAX_DEPTH + 2)),
        SharedValidator::new(),
    );
    rkyv::api::access_with_context::<T::Archived, _, Failure>(bytes, &mut validator).map(drop)
}

/// Bytes at a chosen address modulo a power of two.
struct Aligned {
    memory: Vec<u8>,
    place: Range<usize>,
}

impl Aligned {
    fn new(bytes: &[u8], align: usize, remainder: usize) -> Self {
        let mut memory = vec![0; bytes.len() + align];
        let start = remainder.wrapping_sub(memory.as_ptr().addr()) % align;
        let place = start..start + bytes.len();
        memory[place.clone()].copy_from_slice(bytes);
        Self { memory, place }
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.place.clone()]
    }
}

/// A copy that is a valid archive, at an address like `remainder`. No type says how much
/// alignment the things behind its pointers need, so ever larger ones are tried.
fn place<T: Archivable>(bytes: &[u8], remainder: usize, largest: usize) -> Option<Aligned> {
    let alignments = ALIGNMENTS.into_iter().take_while(|align| *align <= largest);
    alignments.map(|align| Aligned::new(bytes, align, remainder)).find(|copy| validate::<T>(copy).is_ok())
}

/// Refuses what the receiver would, which would close the channel.
fn check_depth<T: Archivable>(bytes: &[u8]) -> Result<(), FrameError> {
    // Each level of nesting takes a pointer, of two bytes at least.
    let passes =
        bytes.len() < 2 * MAX_DEPTH || validate::<T>(bytes).is_ok() || place::<T>(bytes, 0, LARGEST_RECEIVED).is_some();
    if passes { Ok(()) } else { Err(FrameError::BadArchive { at: 0 }) }
}

fn archive<T: Archivable>(value: &T) -> Result<Aligned, FrameError> {
    let mut bytes = vec![0; serialise(value, None)?];
    serialise(value, Some(&mut bytes))?;
    place::<T>(&bytes, 0, LARGEST_RECEIVED).ok_or(FrameError::BadArchive { at: 0 })
}

impl<'a, T: Archivable> Archive<'a, T> {
    fn of(form: Form<'a, T>) -> Self {
        Self(form, PhantomData)
    }

    /// Wraps a value to be sent.
    pub fn new(value: &'a T) -> Self {
        Self::of(Form::Value(value, OnceLock::new()))
    }

    /// Archives a value now, for an answer that cannot borrow it.
    ///
    /// # Errors
    /// The value cannot be serialised, or nests too deeply.
    pub fn owned(value: &T) -> Result<Archive<'static, T>, FrameError> {
        archive(value).map(|bytes| Archive::of(Form::Owned(bytes)))
    }

    fn bytes(&self) -> Result<&[u8], FrameError> {
        match &self.0 {
            Form::Borrowed(bytes) => Ok(bytes),
            Form::Owned(bytes) => Ok(bytes),
            Form::Value(value, kept) => match kept.get() {
                Some(bytes) => Ok(bytes),
                None => archive(*value).map(|bytes| &**kept.get_or_init(|| bytes)),
            },
        }
    }

    /// Builds an ordinary value from the archive.
    ///
    /// # Errors
    /// Whatever the type's `Deserialize` reports.
    pub fn deserialize(&self) -> Result<T, rkyv::rancor::Error>
    where
        T::Archived: rkyv::Deserialize<T, HighDeserializer<rkyv::rancor::Error>>,
    {
        rkyv::deserialize(&**self)
    }
}

/// # Panics
/// Never for an archive that was received. For one made by [`Archive::new`], if its value cannot be
/// archived.
impl<T: Archivable> Deref for Archive<'_, T> {
    type Target = T::Archived;

    fn deref(&self) -> &T::Archived {
        let bytes = self.bytes().expect("the value cannot be archived");
        // SAFETY: the bytes of every form were validated as an archive of `T`, at this address.
        // Neither they nor `T` can have changed since.
        unsafe { rkyv::access_unchecked(bytes) }
    }
}

impl<'a, T: Archivable> From<&'a T> for Archive<'a, T> {
    fn from(value: &'a T) -> Self {
        Self::new(value)
    }
}

impl<T: Archivable> Clone for Archive<'_, T> {
    fn clone(&self) -> Self {
        Self::of(match &self.0 {
            Form::Value(value, _) => Form::Value(value, OnceLock::new()),
            Form::Borrowed(bytes) => Form::Borrowed(bytes),
            Form::Owned(bytes) => Form::Owned(copy::<T>(bytes)),
        })
    }
}

/// Copies a valid archive.
fn copy<T: Archivable>(bytes: &[u8]) -> Aligned {
    place::<T>(bytes, bytes.as_ptr().addr(), usize::MAX)
        .expect("no type is aligned to more than the last alignment tried")
}

impl<T> fmt::Debug for Archive<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Archive<{}>", std::any::type_name::<T>())
    }
}

impl<T: Archivable> Wire for Archive<'_, T> {
    type View<'a> = Archive<'a, T>;
    type Owned = Archive<'static, T>;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::Archive);
    const NULLABLE: bool = true;
    const DIRECT: bool = false;

    fn own(view: Archive<'_, T>) -> Self::Owned {
        Archive::of(Form::Owned(match view.0 {
            Form::Owned(bytes) => bytes,
            _ => copy::<T>(view.bytes().expect("the value cannot be archived")),
        }))
    }

    /// The sender's value cannot be had back, but an archive of it does as well.
    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(Self::own(copy))
    }

    fn measure(view: &Archive<'_, T>, size: &mut Size) -> Result<(), FrameError> {
        size.object(if let Form::Value(value, _) = view.0 { serialise(value, None)? } else { view.bytes()?.len() })
    }

    fn put(view: Archive<'_, T>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        match view.0 {
            Form::Value(value, _) => writer.object_with(cursor, |room| {
                let len = serialise(value, Some(room))?;
                check_depth::<T>(&room[..len]).map(|()| len)
            }),
            _ => <&[u8]>::put(view.bytes()?, writer, cursor),
        }
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Archive<'a, T>, FrameError> {
        let (at, _) = reader.word(&mut { *cursor })?;
        let (start, bytes) = reader.object(cursor)?.ok_or(FrameError::Null { at })?;
        if validate::<T>(bytes).is_ok() {
            return Ok(Archive::of(Form::Borrowed(bytes)));
        }
        let copy = place::<T>(bytes, 0, LARGEST_RECEIVED).ok_or(FrameError::BadArchive { at: start as u32 })?;
        Ok(Archive::of(Form::Owned(copy)))
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        // Module paths differ between programs that declare the same type.
        let words = std::any::type_name::<T>().split_inclusive(|c: char| !c.is_alphanumeric() && c != '_' && c != ':');
        let bare: String = words.filter_map(|word| word.rsplit("::").next()).collect();
        labels
            .push(Label { names: Names::Archive(format!("{bare} {}", size_of::<T::Archived>())), ..Label::new(name) });
    }
}

impl<T: Archivable> Lend for Archive<'_, T> {
    fn lend<'a>(owned: &'a Archive<'static, T>) -> Archive<'a, T> {
        match &owned.0 {
            Form::Value(value, _) => Archive::new(value),
            Form::Borrowed(bytes) => Archive::of(Form::Borrowed(bytes)),
            Form::Owned(bytes) => Archive::of(Form::Borrowed(bytes)),
        }
    }
}
