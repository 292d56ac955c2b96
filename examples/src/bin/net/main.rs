//! Answers pings and echoes TCP on a TAP interface, through a stack of drivers.

#[cfg(target_os = "linux")]
mod echo;
#[cfg(target_os = "linux")]
mod ip;
#[cfg(target_os = "linux")]
mod link;
#[cfg(target_os = "linux")]
mod stack;
#[cfg(target_os = "linux")]
mod tap;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod tun;

use std::process::ExitCode;

fn main() -> ExitCode {
    #[cfg(target_os = "linux")]
    let outcome = stack::run(clap::Parser::parse());
    #[cfg(not(target_os = "linux"))]
    let outcome = Err::<(), _>("this program runs only on Linux");
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("net: {error}");
    ExitCode::FAILURE
}
