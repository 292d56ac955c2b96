//! Model checking with loom. This module exists only under `--cfg loom`.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};

use loom::thread::{Builder, JoinHandle};

/// Runs `test` under every schedule with at most `preemptions` forced switches of thread. Two is
/// enough for most bugs, and each more costs many times the time.
///
/// Use it in place of `loom::model`. It gives the test a stack that is large enough for channels,
/// and lets the other threads finish after a failure, where loom would abort the process.
///
/// # Panics
/// As `test` does under some schedule, or if one deadlocks.
pub fn check(preemptions: usize, test: impl Fn() + Send + Sync + 'static) {
    let (test, failure) = (Arc::new(test), Arc::new(Mutex::new(None)));
    let report = |failure: &Mutex<Option<_>>| {
        if let Some(panic) = failure.lock().ok().and_then(|mut failure| failure.take()) {
            resume_unwind(panic)
        }
    };
    let (mut builder, noted) = (loom::model::Builder::new(), failure.clone());
    (builder.preemption_bound, builder.max_branches) = (Some(preemptions), 100_000);
    builder.check(move || {
        report(&noted);
        let (test, noted) = (test.clone(), noted.clone());
        spawn(move || {
            if let (Err(panic), Ok(mut noted)) = (catch_unwind(AssertUnwindSafe(|| test())), noted.lock()) {
                *noted = Some(panic);
            }
        });
    });
    report(&failure);
}

/// As `loom::thread::spawn`, with a stack that is large enough for channels.
///
/// # Panics
/// Outside a model, or beyond loom's limit of threads.
pub fn spawn<T: Send + 'static>(code: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    Builder::new().stack_size(1 << 15).spawn(code).expect("loom's threads always start")
}
