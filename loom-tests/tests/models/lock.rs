//! The lock and the role, with and without a bias. Loom checks their exclusion through a shadow cell.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::sync::atomic::AtomicU8;
use udi_channels::model_parts::{Driver, Lock, Role};
use udi_channels::runtime::block_on;

use crate::{model, spawn};

/// Streaks that earn the bias at the first entry, and never.
const BIASED: u32 = 1;
const UNBIASED: u32 = 100;

fn count_from_two_threads(streak: u32) {
    let lock = Arc::new(Lock::new(0, streak));
    lock.with(|count| *count += 1);
    let other = lock.clone();
    let thread = spawn(move || other.with(|count| *count += 1));
    lock.with(|count| *count += 1);
    thread.join().unwrap();
    assert_eq!(lock.with(|count| *count), 3);
}

#[test]
fn two_threads_take_turns() {
    model(3, || count_from_two_threads(UNBIASED));
}

#[test]
fn owner_against_revoker() {
    model(3, || count_from_two_threads(BIASED));
}

/// One thread makes a job and delegates it, while the other has the role for something else.
fn delegate_to_the_holder(streak: u32) {
    let role = Arc::new(Role::new(0, streak));
    let jobs = Arc::new(AtomicU8::new(0));
    let work = {
        let jobs = jobs.clone();
        move |done: &mut u8| *done = jobs.load(Relaxed)
    };
    role.try_with(|_| (), &work).unwrap();
    let thread = spawn({
        let role = role.clone();
        let work = work.clone();
        move || {
            jobs.store(1, Relaxed);
            role.delegate(work);
        }
    });
    role.try_with(|_| (), &work);
    thread.join().unwrap();
    assert_eq!(role.try_with(|done| *done, |_| ()), Some(1));
}

#[test]
fn work_left_to_the_holder_is_done() {
    model(3, || delegate_to_the_holder(UNBIASED));
}

#[test]
fn work_left_to_the_owner_is_done() {
    model(3, || delegate_to_the_holder(BIASED));
}

#[test]
fn a_region_that_stands_back_for_a_waiting_thread_is_woken() {
    model(4, || {
        let driver = Arc::new(Driver::new());
        let outside = driver.clone();
        let thread = spawn(move || outside.use_from_outside());
        for _ in 0..2 {
            block_on(poll_fn(|cx| driver.use_for_a_batch(cx.waker())));
        }
        thread.join().unwrap();
    });
}
