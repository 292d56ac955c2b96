//! From a frame of one ABI straight to a frame of another, with no values between.
//!
//! A peer chooses the layout of a driver-typed object. So a plain layout is walked once, however
//! many items it has, and the work grows only with the frame's length.

use alloc::vec::Vec;

use super::checks::Checks;
use crate::Abi;
use crate::frame::{FrameError, Header, MAX_CHAIN, Reader, Size};
use crate::layout::{Code, Cursor, Element, Layout};
use crate::template::OpTemplate;
use crate::wire::DriverTyped;

type Converted<T = ()> = Result<T, FrameError>;

/// An offset in the old frame, and that of the same thing in the new one.
#[derive(Clone, Copy)]
struct At(usize, usize);

impl At {
    fn plus(self, step: Self, times: usize) -> Self {
        Self(self.0 + step.0 * times, self.1 + step.1 * times)
    }
}

/// Refuses what `decode` refuses, and writes what `encode` would.
pub(crate) fn convert(op: &OpTemplate, mut header: Header, frame: &[u8], from: Abi, to: Abi) -> Converted<Vec<u8>> {
    let reader = Reader::new(frame, from, op.extent(from).size, None)?;
    let output = alloc::vec![0; op.extent(to).size];
    let mut converter =
        Converter { reader, output, from, to, handles: header.handles, seen: [false; 256], checks: Checks::of(op) };
    let mut cursors = [from, to].map(Cursor::after_header);
    if let Some(link) = converter.members(op.visible_layout, &mut cursors)? {
        converter.chain(op.visible_layout, link)?;
    }
    converter.members(op.marshal_layout, &mut cursors)?;
    header.len = converter.output.len() as u32;
    header.write(&mut converter.output, to)?;
    Ok(converter.output)
}

struct Converter<'a> {
    reader: Reader<'a>,
    output: Vec<u8>,
    from: Abi,
    to: Abi,
    handles: u8,
    seen: [bool; 256],
    checks: Checks<'a>,
}

impl Converter<'_> {
    fn sizes(&self, layout: Layout<'_>) -> At {
        At(layout.extent(self.from).size, layout.extent(self.to).size)
    }

    fn place(&self, element: Element<'_>, cursors: &mut [Cursor; 2]) -> At {
        At(cursors[0].place(element.extent(self.from)), cursors[1].place(element.extent(self.to)))
    }

    fn word(&mut self, at: usize, value: u64) {
        self.to.store(&mut self.output[at..][..self.to.pointer_size()], value.into());
    }

    /// Appends a zeroed object, points the field at offset `pointer` to it, and gives its offset.
    fn append(&mut self, pointer: Option<usize>, len: usize) -> Converted<usize> {
        let mut size = Size::fixed(self.output.len());
        size.object(len)?;
        self.output.resize(size.bytes, 0);
        let start = size.bytes - len;
        self.to.store(&mut self.output[start - 4..start], len as u128);
        if let Some(at) = pointer {
            self.word(at, start as u64);
        }
        Ok(start)
    }

    fn append_bytes(&mut self, pointer: Option<usize>, bytes: &[u8]) -> Converted {
        self.append(pointer, bytes.len()).map(|start| self.output[start..].copy_from_slice(bytes))
    }

    /// Converts a struct, and gives the place of its chain pointer if it has one.
    fn members(&mut self, layout: Layout<'_>, cursors: &mut [Cursor; 2]) -> Converted<Option<At>> {
        let mut link = None;
        for element in layout.elements() {
            let at = self.place(element, cursors);
            self.member(element, at)?;
            if element.code() == Code::Chain {
                link = Some(at);
            }
        }
        Ok(link)
    }

    fn member(&mut self, element: Element<'_>, at: At) -> Converted {
        match (element.code(), element.code().width()) {
            (code, Some(width)) => self.numbers(code, width, at, 1),
            (Code::Array | Code::LongArray, _) => self.items(element.nested(), at, element.count()),
            (Code::Chain, _) => Ok(()),
            _ => self.pointer(element, at),
        }
    }

    fn chain(&mut self, layout: Layout<'_>, mut link: At) -> Converted {
        let [old, new] = [self.from, self.to].map(|abi| Cursor::after_header(abi).skip(layout, abi).finish().size);
        let mut len = 1;
        while let Some(start) = self.reader.record(&mut Cursor::at(link.0), old)? {
            if len == MAX_CHAIN {
                return Err(FrameError::BadChain);
            }
            let fields = [start + Header::size(self.from), self.append(Some(link.1), new)? + Header::size(self.to)];
            link = self.members(layout, &mut fields.map(Cursor::at))?.ok_or(FrameError::BadChain)?;
            len += 1;
        }
        Ok(())
    }

    /// Converts `count` numbers that lie side by side.
    fn numbers(&mut self, code: Code, width: usize, at: At, count: usize) -> Converted {
        let numbers = &mut self.output[at.1..][..width * count];
        numbers.copy_from_slice(self.reader.bytes(at.0, width * count)?);
        if code == Code::Bool {
            numbers.iter_mut().for_each(|byte| *byte = u8::from(*byte != 0));
        } else if width > 1 && self.from.is_big_endian() != self.to.is_big_endian() {
            numbers.chunks_exact_mut(width).for_each(<[u8]>::reverse);
        }
        Ok(())
    }

    fn items(&mut self, layout: Layout<'_>, start: At, count: usize) -> Converted {
        if layout.is_plain() {
            return self.plain(layout, &[At(0, 0)], start, count);
        }
        let stride = self.sizes(layout);
        // Finding an element walks all that is nested in it, even if its pointer is null. So that is done once.
        let mut cursors = [Cursor::at(0); 2];
        let placed: Vec<_> = layout.elements().map(|element| (element, self.place(element, &mut cursors))).collect();
        for index in 0..count {
            for (element, offset) in &placed {
                self.member(*element, start.plus(stride, index).plus(*offset, 1))?;
            }
        }
        Ok(())
    }

    /// Converts `count` plain items at `shift` from each of `bases`.
    fn plain(&mut self, layout: Layout<'_>, bases: &[At], shift: At, count: usize) -> Converted {
        if let &[only, 0] = layout.as_bytes()
            && let Some(code) = Code::from_byte(only)
            && let Some(width) = code.width()
        {
            return bases.iter().try_for_each(|base| self.numbers(code, width, base.plus(shift, 1), count));
        }
        if count != 1 {
            let stride = self.sizes(layout);
            let each = bases.iter().flat_map(|base| (0..count).map(move |index| base.plus(stride, index)));
            return self.plain(layout, &each.collect::<Vec<_>>(), shift, 1);
        }
        let mut cursors = [Cursor::at(0); 2];
        layout.elements().try_for_each(|element| {
            let (code, shift) = (element.code(), shift.plus(self.place(element, &mut cursors), 1));
            match code.width() {
                Some(width) => bases.iter().try_for_each(|base| self.numbers(code, width, base.plus(shift, 1), 1)),
                None => self.plain(element.nested(), bases, shift, element.count()),
            }
        })
    }

    /// Converts a token, a handle or a pointer.
    fn pointer(&mut self, element: Element<'_>, at: At) -> Converted {
        let (position, word) = self.reader.word(&mut Cursor::at(at.0))?;
        match element.code() {
            _ if word == 0 => {}
            Code::Origin | Code::PioHandle | Code::DmaConstraints if word > u32::MAX.into() => {
                return Err(FrameError::OutOfRange { at: position });
            }
            Code::Origin | Code::PioHandle | Code::DmaConstraints => self.word(at.1, word),
            Code::Buf | Code::Channel | Code::Descriptor => {
                if word > self.handles.into() || core::mem::replace(&mut self.seen[word as usize], true) {
                    return Err(FrameError::BadHandle { at: position });
                }
                self.word(at.1, word);
            }
            _ => self.object(element, at)?,
        }
        Ok(())
    }

    /// Converts the additions that both the frame and the table have. The table's owner would ignore any others.
    fn additions(&mut self, layout: Layout<'_>, at: At, start: usize, len: usize) -> Converted {
        let stride = At(self.from.pointer_size(), self.to.pointer_size());
        if !len.is_multiple_of(stride.0) {
            return Err(FrameError::BadLength { at: start as u32 });
        }
        let list = At(start, self.append(Some(at.1), layout.extent(self.to).size)?);
        let mut shared = layout.elements().take(len / stride.0).enumerate();
        shared.try_for_each(|(index, pointer)| self.addition(pointer, list.plus(stride, index)))
    }

    /// Another version's may not fit our layout. It then becomes zeros, which no check
    /// matches, so that its call fails alone as it would on one ABI.
    fn addition(&mut self, pointer: Element<'_>, at: At) -> Converted {
        let end = self.output.len();
        match self.pointer(pointer, at) {
            Err(_) if self.checks.is_foreign(&self.reader, at.0, self.from) => {
                self.output.truncate(end);
                self.append(Some(at.1), pointer.nested().extent(self.to).size).map(drop)
            }
            converted => converted,
        }
    }

    fn object(&mut self, element: Element<'_>, at: At) -> Converted {
        let (start, bytes) = self.reader.object(&mut Cursor::at(at.0))?.unwrap_or_default();
        match element.code() {
            Code::Text if str::from_utf8(bytes).is_err() => Err(FrameError::BadUtf8 { at: start as u32 }),
            code @ (Code::Slice | Code::InlineTyped | Code::MovableTyped) => {
                let stride = self.sizes(element.nested());
                let count = if code == Code::Slice { bytes.len() / stride.0 } else { 1 };
                if bytes.len() != count * stride.0 {
                    return Err(FrameError::BadLength { at: start as u32 });
                }
                let new = self.append(Some(at.1), stride.1.saturating_mul(count))?;
                self.items(element.nested(), At(start, new), count)
            }
            Code::Added => self.additions(element.nested(), at, start, bytes.len()),
            Code::InlineDriverTyped => {
                let layout = DriverTyped::check(self.reader.following()?, self.from, start, Some(bytes.len()))?;
                let new = self.append(Some(at.1), layout.extent(self.to).size)?;
                self.items(layout, At(start, new), 1)?;
                self.append_bytes(None, layout.as_bytes())
            }
            _ => self.append_bytes(Some(at.1), bytes),
        }
    }
}
