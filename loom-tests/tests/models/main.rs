//! Loom models of the shipped code. `loom-tests/weaken` shows that each of them can fail.
//!
//! A lost wake-up shows as a deadlock, and a missing order as a race on a slot's or a lock's shadow cell.

#![allow(missing_docs)]

extern crate udi_on_loom as udi_channels;

mod completion;
mod direct;
mod doorbell;
mod draining;
mod handlers;
mod lock;
mod receiving;
mod region;
mod ring;
mod sending;
mod services;
mod streams;
mod waking;

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use udi_channels::model::{check as model, spawn};

fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}
