//! From values to a frame of any ABI.

use alloc::vec::Vec;

use super::{Value, is_byte_array, is_single};
use crate::Abi;
use crate::frame::{FrameError, Header, MAX_CHAIN, Size};
use crate::layout::{Code, Cursor, Element, Layout};
use crate::template::OpTemplate;
use crate::wire::DriverTyped;

type Encoded<T = ()> = Result<T, FrameError>;

/// Checks the values and adds up their size.
pub(crate) fn measure(op: &OpTemplate, fields: &[Value], args: &[Value], abi: Abi) -> Encoded<Size> {
    Encoder::run(op, fields, args, abi, None)
}

/// Checks the values and writes them as a frame under `header`.
pub(crate) fn encode(
    op: &OpTemplate,
    mut header: Header,
    fields: &[Value],
    args: &[Value],
    abi: Abi,
) -> Encoded<Vec<u8>> {
    let size = measure(op, fields, args, abi)?;
    let mut frame = alloc::vec![0; size.bytes];
    Encoder::run(op, fields, args, abi, Some(&mut frame))?;
    (header.len, header.handles) = (size.bytes as u32, header.handles.max(size.handles as u8));
    header.write(&mut frame, abi)?;
    Ok(frame)
}

/// Walks the values once to measure them, and once more with a frame of that size to fill.
struct Encoder<'a> {
    frame: Option<&'a mut [u8]>,
    size: Size,
    abi: Abi,
    seen: [bool; 255],
}

impl<'a> Encoder<'a> {
    fn run(op: &OpTemplate, fields: &[Value], args: &[Value], abi: Abi, frame: Option<&'a mut [u8]>) -> Encoded<Size> {
        let mut encoder = Self { frame, size: Size::fixed(op.extent(abi).size), abi, seen: [false; 255] };
        let mut cursor = Cursor::after_header(abi);

        if let Some((link, rest)) = encoder.members(op.visible_layout, fields, &mut cursor)? {
            encoder.chain(op.visible_layout, link, rest)?;
        }
        encoder.unchained(op.marshal_layout, args, &mut cursor)?;
        Ok(encoder.size)
    }

    fn chain(&mut self, layout: Layout<'_>, link: usize, rest: &[Value]) -> Encoded {
        if rest.len() >= MAX_CHAIN {
            return Err(FrameError::BadChain);
        }
        let size = Cursor::after_header(self.abi).skip(layout, self.abi).finish().size;
        let mut base = 0;
        for cb in rest {
            let Value::Struct(fields) = cb else { return Err(FrameError::BadChain) };
            base = self.object(Some(base + link), size)?;
            self.unchained(layout, fields, &mut Cursor::at(base + Header::size(self.abi)))?;
        }
        Ok(())
    }

    /// Writes a struct. If it has a chain, gives the pointer's offset and the control blocks.
    fn members<'v>(
        &mut self,
        layout: Layout<'_>,
        values: &'v [Value],
        cursor: &mut Cursor,
    ) -> Encoded<Option<(usize, &'v [Value])>> {
        let expected = layout.elements().count();
        if values.len() != expected {
            return Err(FrameError::WrongCount { expected: expected as u32, found: values.len() as u32 });
        }
        let mut chain = None;
        for (element, value) in layout.elements().zip(values) {
            let at = cursor.place(element.extent(self.abi));
            match (element.code(), value) {
                (Code::Chain, Value::List(rest)) => chain = Some((at, &rest[..])),
                _ => self.element(element, value, at)?,
            }
        }
        Ok(chain)
    }

    fn unchained(&mut self, layout: Layout<'_>, values: &[Value], cursor: &mut Cursor) -> Encoded {
        self.members(layout, values, cursor)?.map_or(Ok(()), |_| Err(FrameError::BadChain))
    }

    fn items(&mut self, layout: Layout<'_>, items: &[Value], start: usize) -> Encoded {
        let stride = layout.extent(self.abi).size;
        items.iter().enumerate().try_for_each(|(index, item)| {
            let at = start + index * stride;
            let values = match item {
                _ if is_single(layout) => core::slice::from_ref(item),
                Value::Struct(values) => values,
                _ => return Err(FrameError::WrongValue { at: at as u32 }),
            };
            self.unchained(layout, values, &mut Cursor::at(at))
        })
    }

    fn number(&mut self, at: usize, width: usize, bits: u128) {
        if let Some(frame) = &mut self.frame {
            self.abi.store(&mut frame[at..at + width], bits);
        }
    }

    fn copy(&mut self, at: usize, bytes: &[u8]) {
        if let Some(frame) = &mut self.frame {
            frame[at..at + bytes.len()].copy_from_slice(bytes);
        }
    }

    /// Appends an object, points the field at offset `pointer` to it, and gives its offset.
    fn object(&mut self, pointer: Option<usize>, len: usize) -> Encoded<usize> {
        self.size.object(len)?;
        let start = self.size.bytes - len;
        self.number(start - 4, 4, len as u128);
        if let Some(at) = pointer {
            self.number(at, self.abi.pointer_size(), start as u128);
        }
        Ok(start)
    }

    fn bytes(&mut self, pointer: Option<usize>, bytes: &[u8]) -> Encoded {
        self.object(pointer, bytes.len()).map(|start| self.copy(start, bytes))
    }

    fn scalar(code: Code, width: usize, value: &Value, at: u32) -> Encoded<u128> {
        let unused = 128 - 8 * width;
        let (bits, fits) = match (code, value) {
            (Code::Bool, &Value::Bool(value)) => (value.into(), true),
            (Code::F32, Value::F32(value)) => (value.to_bits().into(), true),
            (Code::F64, Value::F64(value)) => (value.to_bits().into(), true),
            (Code::Bool | Code::F32 | Code::F64, _) => return Err(FrameError::WrongValue { at }),
            (_, &Value::Signed(value)) if code.is_signed() => (value as u128, value << unused >> unused == value),
            (_, &Value::Unsigned(value)) if !code.is_signed() => (value, value << unused >> unused == value),
            _ => return Err(FrameError::WrongValue { at }),
        };
        if fits { Ok(bits) } else { Err(FrameError::OutOfRange { at }) }
    }

    fn element(&mut self, element: Element<'_>, value: &Value, at: usize) -> Encoded {
        let (code, nested, position) = (element.code(), element.nested(), at as u32);
        if let Some(width) = code.width() {
            return Self::scalar(code, width, value, position).map(|bits| self.number(at, width, bits));
        }
        match (code, value) {
            (Code::Origin | Code::PioHandle | Code::DmaConstraints, _) => {
                Self::scalar(Code::U32, 4, value, position).map(|bits| self.number(at, self.abi.pointer_size(), bits))
            }
            (_, Value::Bytes(bytes)) if is_byte_array(element) && bytes.len() == element.count() => {
                self.copy(at, bytes);
                Ok(())
            }
            (_, Value::List(items)) if code.is_array() && items.len() == element.count() => {
                self.items(nested, items, at)
            }
            (_, Value::Null) if !code.is_array() => Ok(()),
            (Code::Buf | Code::Channel | Code::Descriptor, &Value::Handle(index)) => {
                let seen = self.seen.get_mut(usize::from(index)).filter(|seen| !**seen);
                *seen.ok_or(FrameError::BadHandle { at: position })? = true;
                self.size.handles = self.size.handles.max(usize::from(index) + 1);
                self.number(at, self.abi.pointer_size(), u128::from(index) + 1);
                Ok(())
            }
            (Code::InlineUntyped | Code::MovableUntyped | Code::Archive, Value::Bytes(bytes)) => {
                self.bytes(Some(at), bytes)
            }
            (Code::Text, Value::Text(text)) => self.bytes(Some(at), text.as_bytes()),
            (Code::Slice, Value::List(items)) => {
                let start = self.object(Some(at), nested.extent(self.abi).repeat(items.len()).size)?;
                self.items(nested, items, start)
            }
            (Code::InlineTyped | Code::MovableTyped | Code::Added, Value::Struct(values)) => {
                let start = self.object(Some(at), nested.extent(self.abi).size)?;
                self.unchained(nested, values, &mut Cursor::at(start))
            }
            (Code::InlineDriverTyped, Value::DriverTyped { layout, fields }) => {
                let layout = DriverTyped::check(layout, self.abi, at, None)?;
                let start = self.object(Some(at), layout.extent(self.abi).size)?;
                self.unchained(layout, fields, &mut Cursor::at(start))?;
                self.bytes(None, layout.as_bytes())
            }
            _ => Err(FrameError::WrongValue { at: position }),
        }
    }
}
