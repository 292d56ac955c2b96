//! Turns on the parts that need Linux. `UDI_PORTABLE=1` leaves them out, to check the rest.
//!
//! `--cfg udi_loom` builds this crate alone on loom. `--cfg loom` does too, but tokio and others then drop parts of their APIs.

use std::env::{var, var_os};

fn main() {
    println!("cargo::rerun-if-env-changed=UDI_PORTABLE");
    let linux = var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux");
    if linux && var_os("UDI_PORTABLE").is_none() {
        println!("cargo::rustc-cfg=udi_linux");
    }
    if var_os("CARGO_CFG_UDI_LOOM").is_some() {
        println!("cargo::rustc-cfg=loom");
    }
}
