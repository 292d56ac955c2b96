//! Loom models of the shipped code. `loom-tests/weaken` shows that each kind can fail.

#![allow(missing_docs)]

extern crate udi_on_loom as udi_channels;

mod completion;
mod lock;
mod region;
mod ring;
mod waking;

use udi_channels::model::{check as model, spawn};
