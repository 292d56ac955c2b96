//! Serves a RAM disk or an image over the NBD protocol, through a stack of drivers.

#[cfg(target_os = "linux")]
mod export;
#[cfg(target_os = "linux")]
mod front_end;
#[cfg(target_os = "linux")]
mod handshake;
#[cfg(target_os = "linux")]
mod listener;
#[cfg(target_os = "linux")]
mod reply;
#[cfg(target_os = "linux")]
mod request;
#[cfg(target_os = "linux")]
mod size;
#[cfg(target_os = "linux")]
mod socket;
#[cfg(target_os = "linux")]
mod stack;
#[cfg(target_os = "linux")]
mod store;
#[cfg(target_os = "linux")]
mod transmission;

use std::process::ExitCode;

fn main() -> ExitCode {
    #[cfg(target_os = "linux")]
    let outcome = stack::run(clap::Parser::parse());
    #[cfg(not(target_os = "linux"))]
    let outcome = Err::<(), _>("this program runs only on Linux");
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("nbd: {error}");
    ExitCode::FAILURE
}
