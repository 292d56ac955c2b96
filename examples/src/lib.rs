//! Drivers that the example programs share. They use only the public API.

#![forbid(unsafe_code)]

pub mod filter;
pub mod ram_disk;
