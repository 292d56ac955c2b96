//! Pinning, timing and pairing.

use std::process::Command;
use std::sync::OnceLock;
use std::time::Instant;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Tells a child process which server to be, on which processor, and where.
const ROLE: &str = "UDI_BENCH_ROLE";

static SECOND_CORE: OnceLock<usize> = OnceLock::new();

fn pin(core: usize) {
    let mut set = CpuSet::new();
    set.set(core);
    sched_setaffinity(None, &set).expect("the processor was in this process's set");
}

/// Pins this thread to the first processor that it may use, and keeps the second for its partner.
pub(crate) fn claim_cores() -> Result<(), String> {
    let allowed = sched_getaffinity(None).map_err(|error| error.to_string())?;
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    let (first, second) = cores.next().zip(cores.next()).ok_or("the benchmark needs two processors")?;
    SECOND_CORE.get_or_init(|| second);
    pin(first);
    Ok(())
}

/// Runs `there` on the second processor while `here` runs on this one.
pub(crate) fn both<H, T: Send>(here: impl FnOnce() -> H, there: impl FnOnce() -> T + Send) -> (H, T) {
    std::thread::scope(|scope| {
        let partner = scope.spawn(|| {
            pin(*SECOND_CORE.wait());
            there()
        });
        (here(), partner.join().expect("the partner has panicked"))
    })
}

/// This program as the server `role`, on the second processor.
pub(crate) fn child(role: &str, place: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.env(ROLE, format!("{role} {} {place}", SECOND_CORE.wait()));
    command
}

/// In such a child, pins it and gives its role and place.
pub(crate) fn role() -> Option<(String, String)> {
    let value = std::env::var(ROLE).ok()?;
    let mut words = value.splitn(3, ' ');
    let role = words.next()?.to_owned();
    pin(words.next()?.parse().ok()?);
    Some((role, words.next()?.to_owned()))
}

/// How many calls a round of `timed` timed ones makes, with those that warm it up.
pub(crate) const fn total(timed: u64) -> u64 {
    timed + timed / 4
}

/// Gives the nanoseconds for each of `timed` calls, which `run` makes for a range of numbers.
#[inline(always)]
pub(crate) fn time_range(timed: u64, mut run: impl FnMut(std::ops::Range<u64>)) -> f64 {
    let mut elapsed = 0.0;
    for range in [0..timed / 4, timed / 4..total(timed)] {
        let start = Instant::now();
        run(range);
        elapsed = start.elapsed().as_nanos() as f64;
    }
    elapsed / timed as f64
}

/// The same, one call at a time.
#[inline(always)]
pub(crate) fn time_each(timed: u64, mut call: impl FnMut(u64)) -> f64 {
    time_range(timed, |range| range.for_each(&mut call))
}

/// One case beside one peer. Each function sets up, runs one round, and gives nanoseconds per call.
pub(crate) struct Pair {
    pub(crate) case: &'static str,
    pub(crate) peer: &'static str,
    pub(crate) ours: fn() -> f64,
    pub(crate) theirs: fn() -> f64,
}

#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub(crate) case: &'static str,
    pub(crate) peer: &'static str,
    pub(crate) ours: f64,
    pub(crate) theirs: f64,
    /// The quartiles of the paired ratios.
    pub(crate) speedup: [f64; 3],
}

pub(crate) fn quartiles(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}

impl Pair {
    /// Alternates the two, and which goes first, so that a change in the machine hits both alike.
    pub(crate) fn run(&self, rounds: u32) -> Outcome {
        let round = |number: u32| {
            if number.is_multiple_of(2) {
                return ((self.ours)(), (self.theirs)());
            }
            let theirs = (self.theirs)();
            ((self.ours)(), theirs)
        };
        let times: Vec<_> = (0..rounds).map(round).collect();
        let [ours, theirs] =
            [quartiles(times.iter().map(|time| time.0))[1], quartiles(times.iter().map(|time| time.1))[1]];
        Outcome {
            case: self.case,
            peer: self.peer,
            ours,
            theirs,
            speedup: quartiles(times.iter().map(|(ours, theirs)| theirs / ours)),
        }
    }
}
