//! C compilers agree with every offset and size that the generated headers assert.
//!
//! The host's `cc` checks them. With `UDI_FOREIGN=1`, on x86_64, so do compilers for i686, powerpc and s390x, and a
//! missing one is a failure.

#![cfg(unix)]

mod frames_every;

use std::io::Write;
use std::process::{Command, Stdio};

use udi_channels::{OpsVector, Wire, c_header, metalanguage};

/// Gives each compiler's complaints, if it has any.
fn compile(source: &str) -> Vec<Result<(), String>> {
    let mut compilers = vec!["cc"];
    if std::env::var_os("UDI_FOREIGN").is_some() {
        compilers.extend(["gcc -m32 -ffreestanding", "powerpc-linux-gnu-gcc", "s390x-linux-gnu-gcc"]);
    }
    let run = |compiler: &str| {
        let mut words = compiler.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words).args(["-std=c11", "-Wall", "-Wpedantic", "-Werror", "-fsyntax-only", "-xc", "-"]);
        let child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot run {compiler}: {error}"));
        child.stdin.take().unwrap().write_all(source.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        if output.status.success() {
            Ok(())
        } else {
            Err(format!("{compiler}: {}", String::from_utf8_lossy(&output.stderr)))
        }
    };
    compilers.into_iter().map(run).collect()
}

fn accept(source: &str) {
    compile(source).into_iter().for_each(|outcome| outcome.unwrap_or_else(|complaint| panic!("{complaint}")));
}

#[test]
fn the_standard_headers_compile_alone_and_together() {
    let headers = udi_metalangs::all().map(c_header);
    headers.iter().for_each(|header| accept(header));
    accept(&(headers.concat() + "UDI_ASSERT(UDI_MANAGEMENT_ENUMERATE_ACK_RESULT_REMOVED_SELF == 5);\n"));
}

#[test]
fn a_header_with_every_field_type_compiles() {
    let header = c_header(frames_every::Server::meta_info());
    accept(&(header + "UDI_ASSERT(1 - UDI_EVERY_SCALARS_IND_SLOPE_STEEP_DOWN == 3);\n"));
}

#[test]
fn a_struct_that_differs_from_its_layout_does_not_compile() {
    let header = c_header(frames_every::Server::meta_info()).replace("uint64_t x;", "uint16_t x;");
    assert!(compile(&header).into_iter().all(|outcome| outcome.is_err_and(|complaint| complaint.contains("assert"))));
}

#[derive(Wire, Clone, Copy)]
#[repr(i64)]
enum Extreme {
    Least = i64::MIN,
}

#[derive(Wire, Clone, Copy)]
#[repr(u64)]
enum Huge {
    Most = u64::MAX,
}

#[metalanguage(name = "frame")]
trait Awkward {
    fn header(int: u8, default: u8, gcb: u8, extreme: Extreme, huge: Huge);
}

#[test]
fn awkward_names_and_values_compile() {
    let uses = "const uint64_t none[] = UDI_FRAME_AWKWARD_FINGERPRINTS;
        UDI_ASSERT(UDI_FRAME_HEADER__EXTREME_LEAST < 0 && UDI_FRAME_HEADER__HUGE_MOST > 0);\n";
    accept(&(c_header(Awkward::meta_info()) + uses));
}

#[derive(Wire)]
#[udi(growable)]
struct Lease {
    owners: std::collections::HashMap<String, std::net::SocketAddr>,
    #[udi(added)]
    time: std::time::Duration,
}

#[derive(Wire)]
#[udi(growable)]
enum Verdict {
    Granted(Lease),
    #[udi(added)]
    Later(Result<(), char>),
}

#[derive(Wire)]
#[udi(growable)]
struct NotYet {}

#[metalanguage]
trait Leases {
    fn renew(leases: &[Lease], paths: [std::path::PathBuf; 2], more: NotYet) -> Verdict;
}

#[test]
fn growable_and_standard_types_compile() {
    let uses = "UDI_ASSERT(UDI_LEASES_RENEW_ACK_VALUE_VARIANT_LATER == 1);
        UDI_ASSERT(UDI_LEASES_RENEW_LEASES_ADDED_TIME_CHECK_VALUE != 0);
        UDI_ASSERT(sizeof(((udi_leases_renew_leases_added_time_t *)0)->time.nanos) == 4);\n";
    accept(&(c_header(Leases::meta_info()) + uses));
}
