//! A call as one line of text.

use alloc::string::String;
use core::fmt::{Formatter, Result};

use super::checks::check_of;
use super::{Value, is_single};
use crate::Status;
use crate::layout::{Code, Element, Layout};
use crate::template::OpTemplate;
use crate::wire::{Label, Names};

/// The most bytes, items or characters shown of one value.
const SHOWN: usize = 16;
const SHOWN_TEXT: usize = 64;

/// Writes the braces and everything between them. Text is escaped, so it stays on its line.
pub(crate) fn show(f: &mut Formatter<'_>, op: &OpTemplate, fields: &[Value], args: &[Value]) -> Result {
    let elements = op.visible_layout.elements().chain(op.marshal_layout.elements());
    members(f, elements.zip(fields.iter().chain(args)), &op.labels())
}

fn members<'a>(
    f: &mut Formatter<'_>,
    values: impl Iterator<Item = (Element<'a>, &'a Value)>,
    labels: &[Label],
) -> Result {
    let mut any = false;
    for (index, (element, value)) in values.enumerate() {
        let label = Label::at(labels, index);
        f.write_str(if any { ", " } else { "{ " })?;
        any = true;
        if !label.name.is_empty() {
            write!(f, "{}: ", label.name)?;
        }
        one(f, element, value, label)?;
    }
    f.write_str(if any { " }" } else { "{}" })
}

fn item(f: &mut Formatter<'_>, layout: Layout<'_>, value: &Value, labels: &[Label]) -> Result {
    match value {
        Value::Struct(values) if !is_single(layout) => members(f, layout.elements().zip(values), labels),
        _ => layout.elements().try_for_each(|only| one(f, only, value, Label::at(labels, 0))),
    }
}

fn one(f: &mut Formatter<'_>, element: Element<'_>, value: &Value, label: &Label) -> Result {
    let nested = element.nested();
    match value {
        _ if label.is_secret => f.write_str("<secret>"),
        Value::Struct(additions) if element.code() == Code::Added => added(f, nested, additions, label.nested()),
        &Value::Unsigned(code) if matches!(label.names, Names::Meaning("char")) => match char::from_u32(code as u32) {
            Some(letter) => write!(f, "{letter:?}"),
            None => write!(f, "{code}"),
        },
        &Value::Unsigned(bits) if element.code() == Code::Status => write!(f, "{}", Status::from_bits(bits as u32)),
        &Value::Unsigned(number) => named(f, number as u64, &label.names).unwrap_or_else(|| write!(f, "{number}")),
        &Value::Signed(number) => named(f, number as u64, &label.names).unwrap_or_else(|| write!(f, "{number}")),
        Value::F32(number) => write!(f, "{number:?}"),
        Value::F64(number) => write!(f, "{number:?}"),
        Value::Bool(value) => write!(f, "{value}"),
        Value::Null => f.write_str("null"),
        Value::Handle(index) => write!(f, "{:?}#{index}", element.code()),
        Value::Bytes(_) if label.holds_secret() => f.write_str("<secret>"),
        Value::Bytes(bytes) if matches!(label.names, Names::Meaning("path")) => {
            text(f, &String::from_utf8_lossy(bytes))
        }
        Value::Bytes(bytes) if bytes.len() > SHOWN => write!(f, "{:02x?}… ({} bytes)", &bytes[..SHOWN], bytes.len()),
        Value::Bytes(bytes) => write!(f, "{bytes:02x?}"),
        Value::Text(whole) => text(f, whole),
        Value::List(rest) if element.code() == Code::Chain => write!(f, "{} more", rest.len()),
        Value::List(items) if element.code().is_array() && items.len() == 1 => {
            item(f, nested, &items[0], label.nested())
        }
        Value::List(items) => {
            f.write_str("[")?;
            for (index, value) in items.iter().take(SHOWN).enumerate() {
                f.write_str(if index == 0 { "" } else { ", " })?;
                item(f, nested, value, label.nested())?;
            }
            if items.len() > SHOWN { write!(f, "]… ({} items)", items.len()) } else { f.write_str("]") }
        }
        Value::Struct(values) => members(f, nested.elements().zip(values), label.nested()),
        Value::DriverTyped { layout, fields } => {
            members(f, Layout::parse(layout).unwrap_or(Layout::EMPTY).elements().zip(fields), &[])
        }
    }
}

fn text(f: &mut Formatter<'_>, text: &str) -> Result {
    match text.char_indices().nth(SHOWN_TEXT) {
        Some((cut, _)) => write!(f, "{:?}… ({} bytes)", &text[..cut], text.len()),
        None => write!(f, "{text:?}"),
    }
}

/// Shows the additions that are there, without their checks. One whose check is not ours is another
/// version's, and may be a secret of that.
fn added(f: &mut Formatter<'_>, layout: Layout<'_>, additions: &[Value], labels: &[Label]) -> Result {
    f.write_str("[")?;
    let mut separator = "";
    for (index, (pointer, addition)) in layout.elements().zip(additions).enumerate() {
        let label = Label::at(labels, index);
        let Value::Struct(values) = addition else { continue };
        let Some((check, fields)) = values.split_first() else { continue };
        f.write_str(core::mem::replace(&mut separator, ", "))?;
        if check_of(label).is_some_and(|ours| *check != Value::Unsigned(ours.into())) {
            f.write_str("unknown")?;
            continue;
        }
        members(f, pointer.nested().elements().skip(1).zip(fields), label.members.get(1..).unwrap_or_default())?;
    }
    f.write_str("]")
}

fn named(f: &mut Formatter<'_>, number: u64, names: &Names) -> Option<Result> {
    match names {
        Names::Enum(names) | Names::Growing(names, _) | Names::Open(names) => {
            names.iter().find(|(_, value)| *value == number).map(|(name, _)| f.write_str(name))
        }
        Names::Flags(names) if number != 0 => Some(flags(f, number, names)),
        _ => None,
    }
}

fn flags(f: &mut Formatter<'_>, number: u64, names: &[(&str, u64)]) -> Result {
    let mut rest = number;
    for &(name, bits) in names.iter().filter(|(_, bits)| *bits != 0 && number & bits == *bits) {
        write!(f, "{}{name}", if rest == number { "" } else { " | " })?;
        rest &= !bits;
    }
    match rest {
        0 => Ok(()),
        _ => write!(f, "{}{rest:#x}", if rest == number { "" } else { " | " }),
    }
}
