//! The names that go with a layout's elements, for traces, headers and fingerprints.

use alloc::string::String;
use alloc::vec::Vec;

use super::{Addition, Wire};

/// The name of one layout element, and those of the elements nested in it.
#[derive(Clone, Debug, Default)]
pub struct Label {
    /// The field's name; empty for an item.
    pub name: String,
    /// The labels of the nested layout.
    pub members: Vec<Label>,
    /// The names of its values.
    pub names: Names,
    /// Whether a trace must leave its value out.
    pub is_secret: bool,
    /// What its user has declared as its version.
    pub version: Option<u32>,
    /// Whether the labels of the nested layout are those of the only member. See [`Label::variant`].
    pub is_one_level_off: bool,
}

/// A declared field or parameter. A table of these takes no code of its own.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    /// Its name on the wire.
    pub name: &'static str,
    /// Its type's [`Wire::label`].
    pub label: fn(&str, &mut Vec<Label>),
    /// As in [`Label`].
    pub is_secret: bool,
    /// Likewise.
    pub version: Option<u32>,
}

impl Field {
    /// Pushes its labels, under `name`.
    pub fn label_as(&self, name: &str, labels: &mut Vec<Label>) {
        let first = labels.len();
        (self.label)(name, labels);
        Label::mark(&mut labels[first..], self.is_secret, self.version);
    }

    /// The labels of all `fields`.
    pub fn labels(fields: &[Self]) -> Vec<Label> {
        let mut labels = Vec::new();
        fields.iter().for_each(|field| field.label_as(field.name, &mut labels));
        labels
    }
}

/// Names for the values of an element.
#[derive(Clone, Debug, Default)]
pub enum Names {
    /// The values have no names.
    #[default]
    None,
    /// Every legal value.
    Enum(Vec<(&'static str, u64)>),
    /// The same for an enum that can grow. The handshake compares only the first so many.
    Growing(Vec<(&'static str, u64)>, usize),
    /// Some of the values.
    Open(Vec<(&'static str, u64)>),
    /// Bits that combine.
    Flags(Vec<(&'static str, u64)>),
    /// What is known of an archived type.
    Archive(String),
    /// What a number or bytes stand for.
    Meaning(&'static str),
    /// The channel of a stream, and a hash of what its items and its error are.
    Stream(u64),
}

impl Label {
    /// A label with only a name.
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// The label of an array of `T`, or of a pointer to it.
    pub fn containing<T: Wire>(name: &str) -> Self {
        let mut members = Vec::new();
        T::label("", &mut members);
        if const { T::LAYOUT.is_record() } {
            members = members.swap_remove(0).members;
        }
        Self { members, ..Self::new(name) }
    }

    /// Pushes the label of a struct that keeps its own padding, unless that is empty.
    pub fn record(name: &str, members: Vec<Self>, labels: &mut Vec<Self>) {
        if !members.is_empty() {
            labels.push(Self { members, ..Self::new(name) });
        }
    }

    /// The label of the pointer to a variant's fields.
    ///
    /// If those are one struct, the layout has that struct's members. Format version 1 hashes the
    /// labels of the fields all the same, so they stay as they are unless they hold what it lacks.
    pub fn variant(name: &str, mut members: Vec<Self>, is_one_struct: bool) -> Self {
        let is_one_level_off = is_one_struct && !members.iter().any(Self::is_beyond_version_1);
        if is_one_struct && !is_one_level_off {
            members = members.swap_remove(0).members;
        }
        Self { members, is_one_level_off, ..Self::new(name) }
    }

    /// The label of the pointer to a type's additions.
    pub fn added(additions: &[&Addition]) -> Self {
        let members = additions.iter().map(|addition| addition.label()).collect();
        Self { members, names: Names::Meaning("additions"), ..Self::new("added") }
    }

    /// Whether it, or any label within it, is secret.
    pub(crate) fn holds_secret(&self) -> bool {
        self.is_secret || self.members.iter().any(Self::holds_secret)
    }

    fn is_beyond_version_1(&self) -> bool {
        self.version.is_some()
            || matches!(self.names, Names::Meaning(_) | Names::Stream(_))
            || self.members.iter().any(Self::is_beyond_version_1)
    }

    /// Applies a field's attributes to its labels, at every depth, since an outer one may be dropped.
    fn mark(labels: &mut [Self], is_secret: bool, version: Option<u32>) {
        for label in labels {
            label.is_secret |= is_secret;
            if let Some(outer) = version {
                // Both count if a type within has a version too.
                label.version = Some(label.version.map_or(outer, |inner| inner.rotate_left(16) ^ outer));
            }
            if version.is_some() && core::mem::take(&mut label.is_one_level_off) {
                label.members = label.members.swap_remove(0).members;
            }
            Self::mark(&mut label.members, is_secret, version);
        }
    }

    /// The labels of the nested layout's elements.
    pub(crate) fn nested(&self) -> &[Self] {
        if self.is_one_level_off { &Self::at(&self.members, 0).members } else { &self.members }
    }

    /// The label at `index`, or a blank one where a table gives none.
    pub(crate) fn at(labels: &[Self], index: usize) -> &Self {
        static BLANK: Label = Label {
            name: String::new(),
            members: Vec::new(),
            names: Names::None,
            is_secret: false,
            version: None,
            is_one_level_off: false,
        };
        labels.get(index).unwrap_or(&BLANK)
    }
}
