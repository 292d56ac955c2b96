//! Turns on the parts that need Linux. `UDI_PORTABLE=1` leaves them out, to check the rest.

use std::env::{var, var_os};

fn main() {
    println!("cargo::rerun-if-env-changed=UDI_PORTABLE");
    let linux = var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux");
    if linux && var_os("CARGO_CFG_LOOM").is_none() && var_os("UDI_PORTABLE").is_none() {
        println!("cargo::rustc-cfg=udi_linux");
    }
}
