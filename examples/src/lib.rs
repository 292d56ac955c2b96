//! Drivers that the example programs share. They use only the public API.

#![forbid(unsafe_code)]

pub mod block;
#[cfg(target_os = "linux")]
pub mod file_disk;
pub mod filter;
#[cfg(target_os = "linux")]
pub mod keeper;
pub mod kv;
pub mod ram_disk;
#[cfg(target_os = "linux")]
pub mod service;
