//! From a frame of any ABI to values.

use alloc::vec::Vec;

use super::checks::Checks;
use super::{Value, is_byte_array, is_single};
use crate::Abi;
use crate::frame::{FrameError, Header, MAX_CHAIN, Reader};
use crate::layout::{Code, Cursor, Element, Layout};
use crate::template::OpTemplate;
use crate::wire::DriverTyped;

type Decoded<T> = Result<T, FrameError>;

/// Gives the visible fields and the arguments.
pub(crate) fn decode(op: &OpTemplate, frame: &[u8], abi: Abi, handles: u8) -> Decoded<(Vec<Value>, Vec<Value>)> {
    let reader = Reader::new(frame, abi, op.extent(abi).size, None)?;
    let mut decoder = Decoder { reader, abi, handles, seen: [false; 256], checks: Checks::of(op) };
    let mut cursor = Cursor::after_header(abi);
    let fields = decoder.control_block(op.visible_layout, &mut cursor)?;
    Ok((fields, decoder.members(op.marshal_layout, &mut cursor)?))
}

struct Decoder<'a> {
    reader: Reader<'a>,
    abi: Abi,
    handles: u8,
    seen: [bool; 256],
    checks: Checks<'a>,
}

impl Decoder<'_> {
    fn control_block(&mut self, layout: Layout<'_>, cursor: &mut Cursor) -> Decoded<Vec<Value>> {
        let start = Cursor::after_header(self.abi);
        let mut fields = self.members(layout, cursor)?;
        let mut placed = layout.placed(start, self.abi).enumerate();
        let Some((index, (_, link))) = placed.find(|(_, (element, _))| element.code() == Code::Chain) else {
            return Ok(fields);
        };
        let size = start.skip(layout, self.abi).finish().size;
        let (mut rest, mut base) = (Vec::new(), 0);
        while let Some(next) = self.reader.record(&mut Cursor::at(base + link), size)? {
            if rest.len() + 1 == MAX_CHAIN {
                return Err(FrameError::BadChain);
            }
            base = next;
            rest.push(Value::Struct(self.members(layout, &mut Cursor::at(base + Header::size(self.abi)))?));
        }
        if !rest.is_empty() {
            fields[index] = Value::List(rest);
        }
        Ok(fields)
    }

    fn members(&mut self, layout: Layout<'_>, cursor: &mut Cursor) -> Decoded<Vec<Value>> {
        layout.elements().map(|element| self.element(element, cursor.place(element.extent(self.abi)))).collect()
    }

    fn item(&mut self, layout: Layout<'_>, at: usize) -> Decoded<Value> {
        match layout.split_first() {
            Some((only, _)) if is_single(layout) => self.element(only, at),
            _ => self.members(layout, &mut Cursor::at(at)).map(Value::Struct),
        }
    }

    fn items(&mut self, layout: Layout<'_>, start: usize, len: usize) -> Decoded<Value> {
        let stride = layout.extent(self.abi).size;
        if !len.is_multiple_of(stride) {
            return Err(FrameError::BadLength { at: start as u32 });
        }
        let values_each = if is_single(layout) { 1 } else { 1 + layout.elements().count() };
        self.reader.allow_list(len / stride, values_each * size_of::<Value>())?;
        (start..start + len).step_by(stride).map(|at| self.item(layout, at)).collect::<Decoded<_>>().map(Value::List)
    }

    fn element(&mut self, element: Element<'_>, at: usize) -> Decoded<Value> {
        let code = element.code();
        if let Some(width) = code.width() {
            let bits = self.abi.load(self.reader.bytes(at, width)?);
            let unused = 128 - 8 * width;
            return Ok(match code {
                Code::Bool => Value::Bool(bits != 0),
                Code::F32 => Value::F32(f32::from_bits(bits as u32)),
                Code::F64 => Value::F64(f64::from_bits(bits as u64)),
                _ if code.is_signed() => Value::Signed((bits << unused) as i128 >> unused),
                _ => Value::Unsigned(bits),
            });
        }
        if code.is_array() {
            let len = element.extent(self.abi).size;
            if is_byte_array(element) {
                return Ok(Value::Bytes(self.reader.bytes(at, len)?.into()));
            }
            return self.items(element.nested(), at, len);
        }
        let (position, word) = self.reader.word(&mut Cursor::at(at))?;
        match code {
            Code::Origin | Code::PioHandle | Code::DmaConstraints => match u32::try_from(word) {
                Ok(token) => Ok(Value::Unsigned(token.into())),
                Err(_) => Err(FrameError::OutOfRange { at: position }),
            },
            Code::Chain => Ok(Value::Null),
            _ if word == 0 => Ok(Value::Null),
            Code::Buf | Code::Channel | Code::Descriptor => {
                if word > self.handles.into() || core::mem::replace(&mut self.seen[word as usize], true) {
                    return Err(FrameError::BadHandle { at: position });
                }
                Ok(Value::Handle(word as u8 - 1))
            }
            _ => self.object(element, at),
        }
    }

    /// Another version's may not fit our layout. It then reads as zeros, which no check matches.
    fn addition(&mut self, pointer: Element<'_>, at: usize) -> Decoded<Value> {
        match self.element(pointer, at) {
            Err(_) if self.checks.is_foreign(&self.reader, at, self.abi) => {
                let zeros = alloc::vec![0; pointer.nested().extent(self.abi).size];
                let reader = Reader::new(&zeros, self.abi, 0, None)?;
                let mut blank = Decoder { reader, checks: Checks::of(self.checks.op()), ..*self };
                blank.members(pointer.nested(), &mut Cursor::at(0)).map(Value::Struct)
            }
            decoded => decoded,
        }
    }

    fn object(&mut self, element: Element<'_>, at: usize) -> Decoded<Value> {
        let (start, bytes) = self.reader.object(&mut Cursor::at(at))?.unwrap_or_default();
        let nested = element.nested();
        match element.code() {
            Code::Text => match str::from_utf8(bytes) {
                Ok(text) => Ok(Value::Text(text.into())),
                Err(_) => Err(FrameError::BadUtf8 { at: start as u32 }),
            },
            Code::Slice => self.items(nested, start, bytes.len()),
            Code::InlineTyped | Code::MovableTyped if bytes.len() != nested.extent(self.abi).size => {
                Err(FrameError::BadLength { at: start as u32 })
            }
            // Always a struct: a bare null inside could not be told from a null pointer.
            Code::InlineTyped | Code::MovableTyped => self.members(nested, &mut Cursor::at(start)).map(Value::Struct),
            Code::Added if !bytes.len().is_multiple_of(self.abi.pointer_size()) => {
                Err(FrameError::BadLength { at: start as u32 })
            }
            Code::Added => {
                let pointers = nested.placed(Cursor::at(start), self.abi);
                let end = start + bytes.len();
                let addition = |(pointer, at)| if at < end { self.addition(pointer, at) } else { Ok(Value::Null) };
                pointers.map(addition).collect::<Decoded<_>>().map(Value::Struct)
            }
            Code::InlineDriverTyped => {
                let layout = DriverTyped::check(self.reader.following()?, self.abi, start, Some(bytes.len()))?;
                let fields = self.members(layout, &mut Cursor::at(start))?;
                Ok(Value::DriverTyped { layout: layout.as_bytes().into(), fields })
            }
            _ => Ok(Value::Bytes(bytes.into())),
        }
    }
}
