//! The names that go with a layout's elements, for traces, headers and fingerprints.

use alloc::string::String;
use alloc::vec::Vec;

use super::Wire;

/// The name of one layout element, and those of the elements nested in it.
#[derive(Clone, Debug, Default)]
pub struct Label {
    /// The field's name; empty for an item.
    pub name: String,
    /// The labels of the nested layout.
    pub members: Vec<Label>,
    /// The names of its values.
    pub names: Names,
}

/// Names for the values of an element.
#[derive(Clone, Debug, Default)]
pub enum Names {
    /// The values have no names.
    #[default]
    None,
    /// Every legal value.
    Enum(Vec<(&'static str, u64)>),
    /// Some of the values.
    Open(Vec<(&'static str, u64)>),
    /// Bits that combine.
    Flags(Vec<(&'static str, u64)>),
    /// What is known of an archived type.
    Archive(String),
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

    /// The label at `index`, or a blank one where a table gives none.
    pub(crate) fn at(labels: &[Self], index: usize) -> &Self {
        static BLANK: Label = Label { name: String::new(), members: Vec::new(), names: Names::None };
        labels.get(index).unwrap_or(&BLANK)
    }
}
