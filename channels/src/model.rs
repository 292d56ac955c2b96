//! Model checking with loom. This module exists only under `--cfg udi_loom`.

use std::io::{Write, stderr};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use loom::thread::{Builder, JoinHandle};

/// How often a long check says how far it has come.
const PROGRESS_EVERY: Duration = Duration::from_secs(5);

/// Runs `test` under every schedule with at most `preemptions` forced switches of thread. Each more
/// costs tens of times the time. Every five seconds it prints how many schedules have passed.
///
/// Use it in place of `loom::model`. It gives the test a stack that is large enough for channels,
/// and lets the other threads finish after a failure, where loom would abort the process.
///
/// # Panics
/// As `test` does under some schedule, or if one deadlocks.
pub fn check(preemptions: usize, test: impl Fn() + Send + Sync + 'static) {
    let test = Arc::new(test);
    let failure = Arc::new(Mutex::new(None));
    let report = |failure: &Mutex<Option<_>>| {
        if let Some(panic) = failure.lock().ok().and_then(|mut failure| failure.take()) {
            resume_unwind(panic)
        }
    };
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.max_branches = 100_000;
    let noted = failure.clone();
    let progress = Mutex::new(Progress::start(preemptions));
    builder.check(move || {
        report(&noted);
        if let Ok(mut progress) = progress.lock() {
            progress.count();
        }
        let test = test.clone();
        let noted = noted.clone();
        spawn(move || {
            if let (Err(panic), Ok(mut noted)) = (catch_unwind(AssertUnwindSafe(|| test())), noted.lock()) {
                *noted = Some(panic);
            }
        });
    });
    report(&failure);
}

struct Progress {
    name: String,
    preemptions: usize,
    start: Instant,
    next_report: Duration,
    schedules: u64,
}

impl Progress {
    fn start(preemptions: usize) -> Self {
        let name = std::thread::current().name().unwrap_or("model").into();
        Self { name, preemptions, start: Instant::now(), next_report: PROGRESS_EVERY, schedules: 0 }
    }

    fn count(&mut self) {
        let Self { name, preemptions, start, next_report, schedules } = self;
        if start.elapsed() >= *next_report {
            let seconds = start.elapsed().as_secs();
            // The test harness would keep what `eprintln` prints until the end.
            let _ =
                writeln!(stderr(), "{name}: {schedules} schedules of up to {preemptions} preemptions in {seconds} s");
            *next_report += PROGRESS_EVERY;
        }
        *schedules += 1;
    }
}

/// As `loom::thread::spawn`, with a stack that is large enough for channels.
///
/// # Panics
/// Outside a model, or beyond loom's limit of threads.
pub fn spawn<T: Send + 'static>(code: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    Builder::new().stack_size(1 << 15).spawn(code).expect("loom's threads always start")
}
