//! Pinning, timing and pairing.

use std::process::Command;
use std::sync::OnceLock;
use std::time::Instant;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

/// Tells a child process which server to be, on which processor, and where.
const ROLE: &str = "UDI_BENCH_ROLE";

static SECOND_CORE: OnceLock<usize> = OnceLock::new();
/// The processors that the program was started with.
static ALLOWED: OnceLock<CpuSet> = OnceLock::new();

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
    ALLOWED.get_or_init(|| allowed);
    pin(first);
    Ok(())
}

/// Runs `work` on a thread that is not pinned, so that the threads it starts are not either.
fn unpinned<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            sched_setaffinity(None, ALLOWED.wait()).expect("the processors were this process's own");
            work()
        });
        thread.join().expect("the round has panicked")
    })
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

/// What one call costs, in nanoseconds.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    wall: f64,
    /// The processor time of all threads together. Pinned cases spin, so it is not taken for them.
    cpu: Option<f64>,
}

/// The cost of each of the `calls` calls that `run` makes.
pub(crate) fn cost_of(calls: u64, run: impl FnOnce()) -> Cost {
    let cpu_time = || {
        let time = clock_gettime(ClockId::ProcessCPUTime);
        time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
    };
    let cpu_before = cpu_time();
    let start = Instant::now();
    run();
    let wall = start.elapsed().as_nanos() as f64;
    Cost { wall: wall / calls as f64, cpu: Some((cpu_time() - cpu_before) / calls as f64) }
}

/// Sets up, runs one round, and gives the cost of a call.
#[derive(Clone, Copy)]
pub(crate) enum Contender {
    Pinned(fn() -> f64),
    Unpinned(fn() -> Cost),
}

impl Contender {
    fn run(self) -> Cost {
        match self {
            Self::Pinned(round) => Cost { wall: round(), cpu: None },
            Self::Unpinned(round) => unpinned(round),
        }
    }
}

/// One case beside one peer.
pub(crate) struct Pair {
    pub(crate) case: &'static str,
    pub(crate) peer: &'static str,
    pub(crate) ours: Contender,
    pub(crate) theirs: Contender,
}

#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub(crate) case: &'static str,
    pub(crate) peer: &'static str,
    pub(crate) ours: f64,
    pub(crate) theirs: f64,
    /// The quartiles of the paired ratios.
    pub(crate) speedup: [f64; 3],
    /// Our processor time for a call, and the peer's.
    pub(crate) cpu: Option<[f64; 2]>,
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
                return [self.ours.run(), self.theirs.run()];
            }
            let theirs = self.theirs.run();
            [self.ours.run(), theirs]
        };
        let costs: Vec<_> = (0..rounds).map(round).collect();
        let wall = |side: usize| quartiles(costs.iter().map(|round| round[side].wall))[1];
        let cpu = |side: usize| quartiles(costs.iter().filter_map(|round| round[side].cpu))[1];
        Outcome {
            case: self.case,
            peer: self.peer,
            ours: wall(0),
            theirs: wall(1),
            speedup: quartiles(costs.iter().map(|[ours, theirs]| theirs.wall / ours.wall)),
            cpu: matches!(self.ours, Contender::Unpinned(_)).then(|| [cpu(0), cpu(1)]),
        }
    }
}
