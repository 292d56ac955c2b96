//! Shows how layouts and metalanguages come out in C.

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use udi_channels::layout::Layout;
use udi_channels::{Abi, c_header};

/// Shows how layouts and metalanguages come out in C.
#[derive(Parser)]
#[command(name = "inspect", version)]
enum Command {
    /// Prints the size, alignment and offsets of a layout's top-level elements, as JSON
    Layout {
        /// x86_64, aarch64, i686, powerpc, s390x or host
        #[arg(long, default_value = "host")]
        abi: String,
        /// The layout's bytes, such as 5,42,44,1,0
        #[arg(allow_hyphen_values = true)]
        codes: String,
    },
    /// Prints a C header of a metalanguage's frames
    Header {
        /// management, gio, bridge, nic or scsi
        name: String,
    },
}

fn layout(abi: &str, codes: &str) -> Result<String, String> {
    let abi =
        Abi::from_name(abi).ok_or(format!("unknown ABI {abi:?}: use x86_64, aarch64, i686, powerpc, s390x or host"))?;
    let byte = |(position, code): (usize, &str)| {
        code.trim()
            .parse()
            .map_err(|_| format!("bad layout at position {position}: {code:?} is not a number from 0 to 255"))
    };
    let bytes = codes.split(',').enumerate().map(byte).collect::<Result<Vec<u8>, _>>()?;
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
        Command::Layout { abi, codes } => layout(&abi, &codes),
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
