//! The hash by which two sides compare an op. `docs/format.md` specifies it.

use alloc::vec::Vec;

use crate::layout::{Code, Layout, Preserve};
use crate::template::OpTemplate;
use crate::wire::{Label, Names};

/// A hash of all that two sides must agree on about an op: its name, numbers and flags, its
/// layouts, the names of its fields, and the values of its enums. It is the same on every ABI.
pub fn fingerprint(op: &OpTemplate) -> u64 {
    Description::of(op).hash()
}

/// The number by which two sides compare a field or a variant that was added to a growable type. It is never 0.
pub(crate) fn check_of_addition(name: &str, layout: Layout<'_>, labels: &[Label]) -> u32 {
    let mut hash = Fnv::new();
    hash.text(name);
    hash.parts(&Part::all(layout, labels, &|_| 0));
    (hash.0 as u32).max(1)
}

/// All that goes into a fingerprint.
#[derive(Clone)]
pub(super) struct Description {
    pub(super) op: OpTemplate,
    /// The visible fields, and the arguments.
    pub(super) layouts: [Vec<Part>; 2],
}

/// One element, with its label.
#[derive(Clone)]
pub(super) struct Part {
    pub(super) code: Code,
    pub(super) count: u16,
    /// For a buffer: which field its rule tests, from 1, and the mask and the value.
    rule: Option<[u8; 3]>,
    /// Its members' labels are in `nested` instead.
    pub(super) label: Label,
    pub(super) nested: Vec<Part>,
}

impl Description {
    pub(super) fn of(op: &OpTemplate) -> Self {
        let labels = op.labels();
        let of_arguments = labels.get(op.visible_layout.elements().count()..).unwrap_or_default();
        let tested = |rule: Preserve| op.selected(rule.selector).map_or(0, |field| (field + 1) as u8);
        let visible = Part::all(op.visible_layout, &labels, &tested);
        Self { op: *op, layouts: [visible, Part::all(op.marshal_layout, of_arguments, &tested)] }
    }

    pub(super) fn hash(&self) -> u64 {
        let op = &self.op;
        let mut hash = Fnv::new();
        hash.text(op.op_name);
        hash.bytes(&[op.op_category as u8, op.op_flags, op.meta_cb_num]);
        hash.bytes(&[op.completion_ops_num, op.completion_vec_idx, op.exception_ops_num, op.exception_vec_idx]);
        for layout in &self.layouts {
            hash.parts(layout);
        }
        hash.0
    }
}

impl Part {
    fn all(layout: Layout<'_>, labels: &[Label], tested: &dyn Fn(Preserve) -> u8) -> Vec<Self> {
        let mut parts = Vec::new();
        for (index, element) in layout.elements().enumerate() {
            let label = Label::at(labels, index);
            // Additions are left out, which is what lets a type grow.
            let nested = if element.code() == Code::Added { Layout::EMPTY } else { element.nested() };
            parts.push(Self {
                code: element.code(),
                count: element.count() as u16,
                rule: element.preserve().map(|rule| [tested(rule), rule.mask, rule.value]),
                label: Label { names: label.names.clone(), version: label.version, ..Label::new(&label.name) },
                nested: Self::all(nested, &label.members, tested),
            });
        }
        parts
    }
}

/// 64-bit FNV-1a.
struct Fnv(u64);

impl Fnv {
    fn new() -> Self {
        Self(0xcbf2_9ce4_8422_2325)
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    }

    fn text(&mut self, text: &str) {
        self.bytes(text.as_bytes());
        self.bytes(&[0]);
    }

    fn values(&mut self, values: &[(&str, u64)]) {
        for (name, value) in values {
            self.text(name);
            self.bytes(&value.to_le_bytes());
        }
    }

    fn parts(&mut self, parts: &[Part]) {
        for part in parts {
            self.bytes(&[part.code as u8]);
            self.bytes(&part.count.to_le_bytes());
            if let Some(rule) = &part.rule {
                self.bytes(rule);
            }
            self.text(&part.label.name);
            match &part.label.names {
                Names::Enum(values) => self.values(values),
                Names::Growing(values, first) => self.values(values.get(..*first).unwrap_or(values)),
                Names::Archive(description) => self.text(description),
                Names::Meaning(meaning) => self.text(meaning),
                Names::Stream(hash) => self.values(&[("stream", *hash)]),
                Names::None | Names::Open(_) | Names::Flags(_) => {}
            }
            if let Some(version) = part.label.version {
                self.text("version");
                self.bytes(&version.to_le_bytes());
            }
            self.parts(&part.nested);
        }
        self.bytes(&[0]);
    }
}
