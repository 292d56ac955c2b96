//! Finds what the peer declares differently in an op, from its fingerprint alone.
//!
//! It makes each of the usual changes to our own description, and sees whether that gives the peer's
//! hash. So it works with a peer of any release, but cannot name what only the peer has.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::fingerprint::{Description, Part};
use crate::layout::Code;
use crate::template::{Category, OpTemplate};
use crate::wire::Names;

/// A stranger can start the search, and its work grows with the square of the elements.
const MOST_ELEMENTS: usize = 128;
/// How far from our own version the peer's is looked for.
const VERSIONS_APART: u32 = 8;

const TYPES: [(Code, &str); 15] = [
    (Code::U8, "u8"),
    (Code::I8, "i8"),
    (Code::U16, "u16"),
    (Code::I16, "i16"),
    (Code::U32, "u32"),
    (Code::I32, "i32"),
    (Code::U64, "u64"),
    (Code::I64, "i64"),
    (Code::U128, "u128"),
    (Code::I128, "i128"),
    (Code::F32, "f32"),
    (Code::F64, "f64"),
    (Code::Bool, "bool"),
    (Code::Text, "text"),
    (Code::InlineUntyped, "bytes"),
];

/// Says whether a list of elements, in the place of ours, gives the peer's fingerprint.
type Test<'a> = &'a dyn Fn(Vec<Part>) -> bool;

pub(super) fn describe(op: &OpTemplate, theirs: u64) -> String {
    let ours = Description::of(op);
    let is_implied = op.declared_name() != op.op_name;
    let place = match op.op_category {
        Category::Ack if is_implied => "in what it returns",
        Category::Nak if is_implied => "in its error",
        _ => "in its parameters",
    };
    if let Some(found) = in_options(&ours, theirs) {
        return found.into();
    }
    match in_layouts(&ours, theirs) {
        Some(found) => format!("{place}, {found}"),
        None if is_implied && matches!(op.op_category, Category::Ack | Category::Nak) => {
            format!("the difference is {place}")
        }
        None => {
            "a parameter, or a field or variant within one, has another name or type, or another op stands in its place"
                .into()
        }
    }
}

fn in_options(ours: &Description, theirs: u64) -> Option<&'static str> {
    let is_theirs = |change: &dyn Fn(&mut OpTemplate)| {
        let mut changed = ours.clone();
        change(&mut changed.op);
        changed.hash() == theirs
    };
    let set_exception = |op: &mut OpTemplate, ops_num, vec_idx| {
        op.exception_ops_num = ops_num;
        op.exception_vec_idx = vec_idx;
    };
    if is_theirs(&|op| op.op_flags ^= OpTemplate::ABORTABLE) {
        Some("only one side has it as abortable")
    } else if is_theirs(&|op| op.op_flags ^= OpTemplate::RECOVERABLE) {
        Some("only one side has it as recoverable")
    } else if is_theirs(&|op| set_exception(op, 0, 0)) {
        Some("the peer's has no error type")
    } else if is_theirs(&|op| set_exception(op, op.completion_ops_num, op.completion_vec_idx.wrapping_add(1))) {
        Some("only the peer's has an error type")
    } else {
        None
    }
}

fn count(parts: &[Part]) -> usize {
    parts.iter().map(|part| 1 + count(&part.nested)).sum()
}

fn in_layouts(ours: &Description, theirs: u64) -> Option<String> {
    if ours.layouts.iter().map(|layout| count(layout)).sum::<usize>() > MOST_ELEMENTS {
        return None;
    }
    (0..ours.layouts.len()).find_map(|index| {
        search(&ours.layouts[index], "", &|parts| {
            let mut changed = ours.clone();
            changed.layouts[index] = parts;
            changed.hash() == theirs
        })
    })
}

/// Tries each change to these elements, which lie at `path`, and then to those within them.
fn search(parts: &[Part], path: &str, is_theirs: Test<'_>) -> Option<String> {
    (0..parts.len()).find_map(|index| {
        let path = join(path, &parts[index].label.name);
        let change = Change { parts, index, path: &path, is_theirs };
        change.in_place().or_else(|| change.of_type()).or_else(|| change.of_variants()).or_else(|| {
            let is_theirs = |nested| change.gives_theirs(|parts| parts[index].nested = nested);
            change.of_version().or_else(|| search(&parts[index].nested, &path, &is_theirs))
        })
    })
}

fn join(path: &str, name: &str) -> String {
    if path.is_empty() || name.is_empty() { format!("{path}{name}") } else { format!("{path}.{name}") }
}

/// The changes to the element at `index`.
struct Change<'a> {
    parts: &'a [Part],
    index: usize,
    path: &'a str,
    is_theirs: Test<'a>,
}

impl Change<'_> {
    fn gives_theirs(&self, change: impl FnOnce(&mut Vec<Part>)) -> bool {
        let mut parts = self.parts.to_vec();
        change(&mut parts);
        (self.is_theirs)(parts)
    }

    fn in_place(&self) -> Option<String> {
        let Self { index, path, .. } = *self;
        if self.gives_theirs(|parts| drop(parts.remove(index))) {
            return Some(match self.parts[index].code {
                Code::Added => format!("only this side has `{}` as growable", path.trim_end_matches(".added")),
                _ => format!("the peer lacks `{path}`"),
            });
        }
        let next = &self.parts.get(index + 1)?.label.name;
        let is_swapped = self.gives_theirs(|parts| parts.swap(index, index + 1));
        is_swapped.then(|| format!("the peer has `{next}` before `{path}`"))
    }

    fn of_type(&self) -> Option<String> {
        let (_, ours) = TYPES.iter().find(|(code, _)| *code == self.parts[self.index].code)?;
        let (_, theirs) = TYPES.iter().find(|(code, _)| self.gives_theirs(|parts| parts[self.index].code = *code))?;
        Some(format!("`{}` is {ours} here and {theirs} there", self.path))
    }

    /// The last variant is missing, with its pointer if it has fields.
    fn of_variants(&self) -> Option<String> {
        let (fewer, last) = match &self.parts[self.index].label.names {
            Names::Enum(values) => values.split_last().map(|(last, rest)| (Names::Enum(rest.into()), last.0))?,
            Names::Growing(values, first) => {
                let last = first.checked_sub(1)?;
                (Names::Growing(values.clone(), last), values.get(last)?.0)
            }
            _ => return None,
        };
        let is_missing = self.gives_theirs(|parts| {
            parts[self.index].label.names = fewer;
            parts.retain(|part| part.label.name != last);
        });
        is_missing
            .then(|| format!("the peer lacks the variant `{last}` of `{}`", self.path.trim_end_matches(".variant")))
    }

    fn of_version(&self) -> Option<String> {
        fn set(part: &mut Part, version: Option<u32>) {
            part.label.version = version;
            part.nested.iter_mut().for_each(|nested| set(nested, version));
        }
        let label = &self.parts[self.index].label;
        let ours = label.version.or(matches!(label.names, Names::Archive(_)).then_some(0))?;
        let near = ours.saturating_sub(VERSIONS_APART)..=ours.saturating_add(VERSIONS_APART);
        let mut candidates = near.map(Some).chain([None]);
        let theirs = candidates.find(|version| self.gives_theirs(|parts| set(&mut parts[self.index], *version)))?;
        let show = |version: Option<u32>| version.map_or("no version".into(), |number| format!("version {number}"));
        Some(format!("`{}` has {} here and {} there", self.path, show(label.version), show(theirs)))
    }
}
