//! Shows how layouts and metalanguages come out in C.

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use udi_channels::layout::{Code, Layout};
use udi_channels::{Abi, c_header};

/// Shows how layouts and metalanguages come out in C.
#[derive(Parser)]
#[command(name = "inspect", version)]
enum Command {
    /// Prints the size, alignment and offsets of a layout's top-level elements, as JSON
    Layout {
        /// x86_64 (amd64), aarch64 (arm64), i686 (i386), powerpc (ppc), s390x or host
        #[arg(long, default_value = "host")]
        abi: String,
        /// The layout's bytes, such as 5,42,44,1,0: decimal, hex or UDI_DL_* names, between commas or spaces
        #[arg(required = true, allow_negative_numbers = true)]
        codes: Vec<String>,
    },
    /// Prints a C header of a metalanguage's frames
    Header {
        /// management, gio, bridge, nic or scsi
        name: String,
    },
}

/// UDI's names for the codes, without their `UDI_DL_`.
const NAMES: &[(&str, Code)] = &[
    ("END", Code::End),
    ("UBIT8_T", Code::U8),
    ("SBIT8_T", Code::I8),
    ("UBIT16_T", Code::U16),
    ("SBIT16_T", Code::I16),
    ("UBIT32_T", Code::U32),
    ("SBIT32_T", Code::I32),
    ("BOOLEAN_T", Code::Bool),
    ("STATUS_T", Code::Status),
    ("INDEX_T", Code::Index),
    ("CHANNEL_T", Code::Channel),
    ("ORIGIN_T", Code::Origin),
    ("BUF", Code::Buf),
    ("CB", Code::Chain),
    ("INLINE_UNTYPED", Code::InlineUntyped),
    ("INLINE_DRIVER_TYPED", Code::InlineDriverTyped),
    ("MOVABLE_UNTYPED", Code::MovableUntyped),
    ("INLINE_TYPED", Code::InlineTyped),
    ("MOVABLE_TYPED", Code::MovableTyped),
    ("ARRAY", Code::Array),
    ("PIO_HANDLE_T", Code::PioHandle),
    ("DMA_CONSTRAINTS_T", Code::DmaConstraints),
];

/// Nothing between two commas is an empty word, and so a mistake. A comma at the end is fine, as in C.
fn words(codes: &str) -> impl Iterator<Item = &str> {
    let parts = codes.trim().split_terminator(',').map(str::trim);
    parts.flat_map(|part| part.split_whitespace().chain(part.is_empty().then_some("")))
}

fn parse_byte(word: &str) -> Option<u8> {
    let word = word.to_ascii_uppercase();
    if let Some(name) = word.strip_prefix("UDI_DL_") {
        return NAMES.iter().find(|(known, _)| *known == name).map(|(_, code)| *code as u8);
    }
    word.strip_prefix("0X").map_or_else(|| word.parse(), |digits| u8::from_str_radix(digits, 16)).ok()
}

fn layout(abi: &str, codes: &str) -> Result<String, String> {
    let abi =
        Abi::from_name(abi).ok_or(format!("unknown ABI {abi:?}: use x86_64, aarch64, i686, powerpc, s390x or host"))?;
    let byte = |(position, word): (usize, &str)| {
        parse_byte(word).ok_or_else(|| {
            format!("bad layout at position {position}: {word:?} is not a number from 0 to 255, or a UDI_DL_* name")
        })
    };
    let bytes = words(codes).enumerate().map(byte).collect::<Result<Vec<u8>, _>>()?;
    let layout = Layout::parse(&bytes).map_err(|error| error.to_string())?;
    let (extent, offsets) =
        (layout.extent(abi), layout.offsets(abi).map(|offset| offset.to_string()).collect::<Vec<_>>());
    Ok(format!("{{\"size\":{},\"align\":{},\"offsets\":[{}]}}\n", extent.size, extent.align, offsets.join(",")))
}

fn header(name: &str) -> Result<String, String> {
    let meta = udi_metalangs::all().into_iter().find(|meta| meta.name == name);
    meta.map(c_header).ok_or(format!("unknown metalanguage {name:?}: use management, gio, bridge, nic or scsi"))
}

fn main() -> ExitCode {
    let text = match Command::parse() {
        Command::Layout { abi, codes } => layout(&abi, &codes.join(" ")),
        Command::Header { name } => header(&name),
    };
    let print = |text: String| match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(format!("cannot write: {error}")),
        _ => Ok(()),
    };
    let Err(error) = text.and_then(print) else { return ExitCode::SUCCESS };
    eprintln!("inspect: {error}");
    ExitCode::FAILURE
}
