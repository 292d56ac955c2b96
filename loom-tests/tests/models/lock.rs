//! The lock that favours one thread. Loom checks its exclusion through a shadow cell.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::sync::atomic::AtomicBool;
use udi_channels::model_parts::Lock;

use crate::{model, spawn};

#[test]
fn favourite_against_newcomer() {
    model(3, || {
        let lock = Arc::new(Lock::new(0));
        lock.with(|count| *count += 1).unwrap();
        let other = lock.clone();
        let thread = spawn(move || other.with(|count| *count += 1).unwrap());
        lock.with(|count| *count += 1).unwrap();
        thread.join().unwrap();
        assert_eq!(lock.with(|count| *count), Some(3));
    });
}

#[test]
fn nesting_is_refused_while_being_deposed() {
    model(3, || {
        let lock = Arc::new(Lock::new(()));
        let other = lock.clone();
        let thread = spawn(move || other.with(|()| ()).unwrap());
        assert_eq!(lock.with(|()| lock.with(|()| ())), Some(None));
        thread.join().unwrap();
    });
}

#[test]
fn work_left_to_the_holder_is_done() {
    fn settle(lock: &Lock<bool>, poked: &AtomicBool) {
        while poked.load(Relaxed) && lock.try_with(|done| *done |= poked.swap(false, Relaxed)).is_some() {}
    }
    model(3, || {
        let shared = Arc::new((Lock::new(false), AtomicBool::new(false)));
        shared.0.with(|_| ()).unwrap();
        let other = shared.clone();
        let thread = spawn(move || {
            other.1.swap(true, Relaxed);
            settle(&other.0, &other.1);
        });
        shared.0.with(|_| ()).unwrap();
        settle(&shared.0, &shared.1);
        thread.join().unwrap();
        assert_eq!(shared.0.with(|done| *done), Some(true));
    });
}
