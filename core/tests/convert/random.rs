//! Random layouts, and random values for them.

use proptest::prelude::*;
use proptest::test_runner::TestRng;
use udi_core::Abi;
use udi_core::layout::{Code, Element, Layout};
use udi_core::mei::Value;

const NUMBERS: [u8; 15] = [1, 2, 3, 4, 5, 6, 7, 8, 20, 224, 225, 226, 227, 228, 229];
const POINTERS: [u8; 11] = [30, 32, 40, 42, 43, 44, 200, 201, 231, 232, 233];

#[derive(Clone, Debug)]
pub struct Case {
    pub visible: Vec<u8>,
    pub marshal: Vec<u8>,
    pub fields: Vec<Value>,
    pub args: Vec<Value>,
}

pub fn cases() -> impl Strategy<Value = Case> {
    Just(()).prop_perturb(|(), rng| Maker { rng, handles: 0 }.case())
}

struct Maker {
    rng: TestRng,
    handles: u8,
}

impl Maker {
    fn below(&mut self, limit: usize) -> usize {
        self.rng.next_u32() as usize % limit
    }

    fn several<T>(&mut self, count: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..count).map(|_| make(self)).collect()
    }

    fn bytes(&mut self, len: usize) -> Vec<u8> {
        self.several(len, |this| this.below(256) as u8)
    }

    fn case(&mut self) -> Case {
        let (mut visible, marshal) = (self.layout(0, false), self.layout(0, false));
        let is_chained = self.below(3) == 0;
        let link = [0, Layout::parse(&visible).unwrap().elements().count()][self.below(2)];
        if is_chained {
            visible.insert(if link == 0 { 0 } else { visible.len() - 1 }, 41);
        }
        let layout = Layout::parse(&visible).unwrap();
        let (mut fields, further) = (self.members(layout), self.below(4));
        if is_chained && further > 0 {
            fields[link] = Value::List(self.several(further, |this| Value::Struct(this.members(layout))));
        }
        Case { fields, args: self.members(Layout::parse(&marshal).unwrap()), visible, marshal }
    }

    fn layout(&mut self, depth: usize, is_plain: bool) -> Vec<u8> {
        let count = if depth == 0 { self.below(6) } else { 1 + self.below(3) };
        let elements = self.several(count, |this| match this.below(if depth < 3 { 8 } else { 5 }) {
            3 | 4 if !is_plain => match POINTERS[this.below(POINTERS.len())] {
                40 => [vec![40], this.bytes(3)].concat(),
                code => vec![code],
            },
            0..=4 => vec![NUMBERS[this.below(NUMBERS.len())]],
            5 if !is_plain && this.below(3) == 0 => {
                let count = this.below(3);
                let additions = this.several(count, |this| [vec![50], this.layout(depth + 2, false)].concat());
                [vec![235], additions.concat(), vec![0]].concat()
            }
            _ => {
                let count = 1 + this.below(3) as u8;
                let openings: [&[u8]; 5] = [&[52, count], &[234, count, 0], &[50], &[51], &[230]];
                [openings[this.below(if is_plain { 2 } else { 5 })], &this.layout(depth + 1, is_plain)].concat()
            }
        });
        [elements.concat(), vec![0]].concat()
    }

    fn members(&mut self, layout: Layout<'_>) -> Vec<Value> {
        layout.elements().map(|element| self.value(element)).collect()
    }

    fn items(&mut self, layout: Layout<'_>, count: usize) -> Value {
        Value::List(self.several(count, |this| match this.members(layout) {
            mut only if only.len() == 1 => only.remove(0),
            members => Value::Struct(members),
        }))
    }

    fn value(&mut self, element: Element<'_>) -> Value {
        use Code::*;
        let (nested, len) = (element.nested(), self.below(40));
        let bits = u128::from_le_bytes(self.bytes(16).try_into().unwrap());
        let unused = 128_usize.saturating_sub(8 * element.extent(Abi::I686).size);
        match element.code() {
            U8 | U16 | U32 | U64 | U128 | Index | Status | Origin | PioHandle | DmaConstraints => {
                Value::Unsigned(bits >> unused)
            }
            I8 | I16 | I32 | I64 | I128 => Value::Signed(bits as i128 >> unused),
            Bool => Value::Bool(bits & 1 == 1),
            // Half are NaNs, quiet or signalling, with a payload.
            F32 => Value::F32(f32::from_bits(bits as u32 | if len < 20 { 0xff << 23 } else { 0 })),
            F64 => Value::F64(f64::from_bits(bits as u64 | if len < 20 { 0x7ff << 52 } else { 0 })),
            Array | LongArray if nested.as_bytes() == [1, 0] => Value::Bytes(self.bytes(element.count())),
            Array | LongArray => self.items(nested, element.count()),
            Chain => Value::Null,
            _ if self.below(5) == 0 || self.handles == u8::MAX => Value::Null,
            Buf | Channel | Descriptor => {
                self.handles += 1;
                Value::Handle(self.handles - 1)
            }
            InlineUntyped | MovableUntyped | Archive => Value::Bytes(self.bytes(len)),
            Text => Value::Text(String::from_utf8_lossy(&self.bytes(len)).into()),
            Slice => self.items(nested, len % 4),
            InlineTyped | MovableTyped | Added => Value::Struct(self.members(nested)),
            InlineDriverTyped => {
                let layout = self.layout(1, true);
                Value::DriverTyped { fields: self.members(Layout::parse(&layout).unwrap()), layout }
            }
            code => panic!("no values for {code:?}"),
        }
    }
}
