//! The main program and `inspect`, run as a user runs them.

use std::process::{Command, Stdio};

/// Gives what the program printed: on standard output if it succeeded, and otherwise on standard error.
fn run(program: &str, arguments: &[&str]) -> Result<String, String> {
    let output = Command::new(program).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

const UDI: &str = env!("CARGO_BIN_EXE_udi");
const INSPECT: &str = env!("CARGO_BIN_EXE_inspect");

#[test]
fn files_of_any_size_come_back_over_every_transport() {
    let [file, out] =
        ["in", "out"].map(|name| format!("{}/copy-{}-{name}", env!("CARGO_TARGET_TMPDIR"), std::process::id()));
    let transports: &[_] = if cfg!(target_os = "linux") { &["thread", "process", "tcp"] } else { &["thread"] };
    for len in [0, 1, 65_536, 3_000_001u32] {
        let bytes: Vec<_> = (0..len).map(|at| (at.wrapping_mul(0x9e37_79b9) >> 24) as u8).collect();
        std::fs::write(&file, &bytes).unwrap();
        for transport in transports {
            let printed = run(UDI, &[&file, "--out", &out, "--transport", transport]).unwrap();
            assert!(std::fs::read(&out).unwrap() == bytes, "{len} bytes over {transport}");
            assert!(
                ["ramdisk.0", "└─ filter.0", "└─ client.0", "calls per second", "MiB/s"]
                    .iter()
                    .all(|part| printed.contains(part)),
                "{printed}"
            );
            std::fs::remove_file(&out).unwrap();
        }
    }
    std::fs::remove_file(file).unwrap();
}

#[test]
fn with_no_file_it_copies_itself() {
    let printed = run(UDI, &["--mermaid"]).unwrap();
    assert!(
        printed.starts_with("flowchart")
            && printed.contains(&format!("{} bytes written", std::fs::metadata(UDI).unwrap().len()))
    );
}

#[test]
fn a_file_that_cannot_be_read_or_written_gets_a_plain_message() {
    for (arguments, start) in [
        (&["no-such-file"][..], "udi: cannot read no-such-file: "),
        (&["src"], "udi: cannot read src: "),
        (&["Cargo.toml", "--out", "src"], "udi: cannot write src: "),
    ] {
        let message = run(UDI, arguments).unwrap_err();
        assert!(message.starts_with(start) && message.lines().count() == 1, "{message}");
    }
}

#[test]
fn the_copy_is_saved_though_nobody_reads_the_report() {
    let out = format!("{}/unread-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert!(Command::new(UDI).args(["Cargo.toml", "--out", &out]).stdout(writer).status().unwrap().success());
    assert_eq!(std::fs::read(&out).unwrap(), std::fs::read("Cargo.toml").unwrap());
    std::fs::remove_file(out).unwrap();
}

#[test]
fn a_dash_is_standard_input_or_output() {
    let transport = if cfg!(target_os = "linux") { "process" } else { "thread" };
    let input = Stdio::from(std::fs::File::open("Cargo.toml").unwrap());
    let output = Command::new(UDI).args(["-", "--out", "-", "--transport", transport]).stdin(input).output().unwrap();
    assert_eq!(output.stdout, std::fs::read("Cargo.toml").unwrap());
    assert!(output.status.success() && String::from_utf8(output.stderr).unwrap().contains("found equal"));
}

#[test]
fn inspect_takes_a_layout_as_people_write_it() {
    let layout = |arguments: &[&str]| run(INSPECT, &[&["layout"], arguments].concat()).unwrap();
    let expected = layout(&["5,42,224,0"]);
    for codes in ["5 42 224 0", "0x05, 0x2A, 0Xe0, 0,", "UDI_DL_UBIT32_T,UDI_DL_INLINE_UNTYPED,\n\t224, UDI_DL_END"] {
        assert_eq!(layout(&[codes]), expected, "{codes}");
    }
    for (alias, name) in [("amd64", "x86_64"), ("arm64", "aarch64"), ("ppc", "powerpc"), ("i386", "i686")] {
        assert_eq!(layout(&["1", "42", "224", "0", "--abi", alias]), layout(&["--abi", name, "1,42,224,0"]));
    }
}

#[test]
fn inspect_prints_a_layout_or_what_is_wrong_with_it() {
    let layout = |abi, codes| run(INSPECT, &["layout", "--abi", abi, codes]);
    assert_eq!(layout("powerpc", "5,42,44,1,0").unwrap(), "{\"size\":16,\"align\":4,\"offsets\":[0,4,8,12]}\n");
    assert_eq!(layout("i686", "1, 224, 0").unwrap(), "{\"size\":12,\"align\":4,\"offsets\":[0,4]}\n");
    for (abi, codes, cause) in [
        ("s390x", "5,99,0", "position 1: unknown code"),
        ("s390x", "5,1", "position 2"),
        ("s390x", "5,-1,0", "position 1"),
        ("s390x", "5,,0", "position 1"),
        ("s390x", "5 UDI_DL_WHAT 0", "position 1"),
        ("vax", "0", "unknown ABI"),
    ] {
        assert!(layout(abi, codes).unwrap_err().contains(cause));
    }
}

#[test]
fn inspect_prints_each_header() {
    for name in ["management", "gio", "bridge", "nic", "scsi"] {
        assert!(run(INSPECT, &["header", name]).unwrap().contains(&format!("offsetof(udi_{name}_")));
    }
    assert!(run(INSPECT, &["header", "usb"]).unwrap_err().contains("unknown metalanguage"));
}
