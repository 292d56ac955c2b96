//! Declares a metalanguage's frames in C.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use crate::frame::Kind;
use crate::handshake::fingerprint;
use crate::layout::{Code, Cursor, Element, Layout};
use crate::template::{MetaInfo, OpTemplate, OpsVecTemplate};
use crate::wire::{Label, Names};
use crate::{Abi, FORMAT_VERSION};

const COMMON: &str = include_str!("c_header.h");

/// The types in [`COMMON`] that an op's could clash with, without their `_t`.
const COMMON_TYPES: [&str; 1] = ["udi_frame_header"];

const KEYWORDS: &str = "alignas alignof asm auto bool break case char const constexpr continue default do double else enum \
    errno extern false float for gcb goto if inline int linux long nullptr register restrict return short signed sizeof \
    static static_assert struct switch thread_local true typedef typeof union unix unsigned void volatile while";

/// A C11 header with a struct for each op's frame and for what its pointers point to, the ops'
/// numbers and fingerprints, and a static assertion for every offset and size.
///
/// One header serves every ABI. Names are reduced to letters, digits and underscores.
pub fn c_header(meta: &MetaInfo) -> String {
    let prefix = format!("udi_{}", identifier(meta.name));
    let guard = prefix.to_uppercase();
    let mut header = Header { text: String::new(), taken: COMMON_TYPES.map(String::from).into() };
    header.text +=
        &format!("/* Frames of a metalanguage, format version {FORMAT_VERSION}. Generated: do not edit. */\n");
    header.text += &format!("#ifndef {guard}_H\n#define {guard}_H\n\n{COMMON}\n");
    let name: String = meta.name.bytes().map(string_byte).collect();
    header.text += &format!("#define {guard}_NAME \"{name}\"\n");
    for vector in meta.ops_vec_template_list {
        header.vector(meta, &prefix, vector);
    }
    header.text + "\n#endif\n"
}

fn identifier(name: &str) -> String {
    name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect()
}

/// `RemovedSelf` as `Removed_Self`, so that its words survive a change of case.
fn words(name: &str) -> String {
    let mut words = String::new();
    for c in identifier(name).chars() {
        if c.is_ascii_uppercase() && words.ends_with(|last: char| last.is_ascii_lowercase()) {
            words.push('_');
        }
        words.push(c);
    }
    words
}

fn string_byte(byte: u8) -> String {
    if byte.is_ascii_alphanumeric() || byte == b'_' { char::from(byte).into() } else { format!("\\{byte:03o}") }
}

/// A sign-extended value as a C constant that compares equal to a field of type `code`.
fn literal(bits: u64, code: Code) -> String {
    match bits as i64 {
        0.. => format!("{bits}"),
        _ if !code.is_signed() => format!("{bits}ull"),
        i64::MIN => "INT64_MIN".into(),
        negative => format!("({negative})"),
    }
}

/// `name`, lengthened until `taken` does not have it in any case.
fn unique(mut name: String, taken: &mut BTreeSet<String>) -> String {
    while !taken.insert(name.to_lowercase()) {
        name.push('_');
    }
    name
}

/// One number for each family of ABIs, as the arguments of `UDI_BY_ABI`.
fn by_abi(number: impl Fn(Abi) -> usize) -> String {
    let [wide, packed, narrow] = [Abi::X86_64, Abi::I686, Abi::POWERPC].map(number);
    format!("UDI_BY_ABI({wide}, {packed}, {narrow})")
}

struct Header {
    text: String,
    taken: BTreeSet<String>,
}

impl Header {
    fn vector(&mut self, meta: &MetaInfo, prefix: &str, vector: &OpsVecTemplate) {
        let name = unique(format!("{prefix}_{}", identifier(vector.name)), &mut self.taken).to_uppercase();
        let ops = vector.op_template_list;
        let mut fingerprints: Vec<_> = ops.iter().map(|op| format!("{:#018x}ull", fingerprint(op))).collect();
        if fingerprints.is_empty() {
            // C11 has no empty initialiser.
            fingerprints.push("0".into());
        }
        self.text +=
            &format!("\n#define {name}_OPS_NUM {}\n#define {name}_OP_COUNT {}\n", vector.meta_ops_num, ops.len());
        self.text += &format!("#define {name}_FINGERPRINTS {{ {} }}\n", fingerprints.join(", "));
        for (op, vec_idx) in ops.iter().zip(meta.first_vec_idx..=u8::MAX) {
            let kind = meta.kind(vector.meta_ops_num, vec_idx).unwrap_or(Kind::OneWay);
            self.op(meta, prefix, op, vec_idx, kind);
        }
    }

    fn op(&mut self, meta: &MetaInfo, prefix: &str, op: &OpTemplate, vec_idx: u8, kind: Kind) {
        let name = unique(format!("{prefix}_{}", identifier(op.op_name)), &mut self.taken);
        let upper = name.to_uppercase();
        self.text += &format!("\n#define {upper}_VEC_IDX {vec_idx}\n#define {upper}_KIND {}\n", kind as u8);
        let completion = ("completion", meta.op(op.completion_ops_num, op.completion_vec_idx));
        for (role, reply) in [completion, ("exception", meta.op(op.exception_ops_num, op.exception_vec_idx))] {
            if let Ok(reply) = reply {
                self.text += &format!("/* Its {role} is {}. */\n", identifier(reply.op_name));
            }
        }
        let labels = op.labels();
        self.record(&name, true, &[op.visible_layout, op.marshal_layout], &labels);
        if op.visible_layout.elements().any(|element| element.code() == Code::Chain) {
            let link = unique(format!("{name}_link"), &mut self.taken);
            self.record(&link, true, &[op.visible_layout], &labels);
        }
    }

    /// Declares `name_t`, after the types that it needs.
    fn record(&mut self, name: &str, is_frame: bool, layouts: &[Layout<'_>], labels: &[Label]) {
        let elements: Vec<_> = layouts.iter().flat_map(|layout| layout.elements()).collect();
        let place = |abi: Abi, count: usize| {
            let mut cursor = if is_frame { Cursor::after_header(abi) } else { Cursor::at(0) };
            let offset = elements[..count].iter().fold(0, |_, element| cursor.place(element.extent(abi)));
            (offset, cursor.finish().size)
        };
        let mut members = String::from(if is_frame { "    udi_frame_header_t gcb;\n" } else { "" });
        let mut checks = String::new();
        let mut taken = KEYWORDS.split_whitespace().map(String::from).collect();
        for (index, &element) in elements.iter().enumerate() {
            let label = Label::at(labels, index);
            let field = match identifier(&label.name) {
                field if field.starts_with(|c: char| c.is_ascii_alphabetic()) => field,
                _ => format!("field{index}"),
            };
            let field = unique(field, &mut taken);
            members += &format!("    {}\n", self.member(name, &field, element, label));
            let offset = by_abi(|abi| place(abi, index + 1).0);
            checks += &format!("UDI_ASSERT(offsetof({name}_t, {field}) == {offset});\n");
        }
        let size = by_abi(|abi| place(abi, elements.len()).1);
        self.text +=
            &format!("typedef struct {{\n{members}}} {name}_t;\n{checks}UDI_ASSERT(sizeof({name}_t) == {size});\n");
    }

    fn member(&mut self, record: &str, field: &str, element: Element<'_>, label: &Label) -> String {
        if let Names::Enum(values) | Names::Growing(values, _) | Names::Open(values) | Names::Flags(values) =
            &label.names
        {
            for (name, value) in values {
                let constant = unique(format!("{record}_{field}_{}", words(name)), &mut self.taken).to_uppercase();
                self.text += &format!("#define {constant} {}\n", literal(*value, element.code()));
            }
        }
        let (code, nested) = (element.code(), element.nested());
        if !code.nests() {
            return format!("{} {field};", c_type(code));
        }
        let item = match nested.split_first() {
            None => return format!("udi_offset_t {field}; /* to what later versions add */"),
            Some((only, rest)) if !only.code().nests() && rest.split_first().is_none() => c_type(only.code()).into(),
            _ => {
                let name = unique(format!("{record}_{field}"), &mut self.taken);
                self.record(&name, false, &[nested], &label.members);
                name + "_t"
            }
        };
        match (code, element.count()) {
            (Code::Array, 1) => format!("{item} {field};"),
            (Code::Array | Code::LongArray, count) => format!("{item} {field}[{count}];"),
            (Code::Slice, _) => format!("udi_offset_t {field}; /* to any number of {item} */"),
            (Code::Added, _) => format!("udi_offset_t {field}; /* to one {item}, which may be cut short or go on */"),
            _ => format!("udi_offset_t {field}; /* to one {item} */"),
        }
    }
}

fn c_type(code: Code) -> &'static str {
    match code {
        Code::U8 | Code::Bool | Code::Index => "uint8_t",
        Code::I8 => "int8_t",
        Code::U16 => "uint16_t",
        Code::I16 => "int16_t",
        Code::U32 | Code::Status => "uint32_t",
        Code::I32 => "int32_t",
        Code::U64 => "uint64_t",
        Code::I64 => "int64_t",
        Code::U128 | Code::I128 => "udi_int128_t",
        Code::F32 => "float",
        Code::F64 => "double",
        Code::Buf | Code::Channel | Code::Descriptor => "udi_handle_t",
        Code::Origin | Code::PioHandle | Code::DmaConstraints => "udi_token_t",
        _ => "udi_offset_t",
    }
}
