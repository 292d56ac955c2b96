//! Times this library beside its peers. `docs/benchmarks.md` has the method and the figures.

mod cases;
mod chart;
mod harness;
mod heap;
mod latency;
mod protocol;
mod scale;
mod sizes;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::harness::Outcome;

/// Times this library beside its peers: in ordinary programs, and on two pinned threads or processes.
#[derive(Parser)]
#[command(name = "udi-bench")]
struct Arguments {
    /// Run the case of this name, or else those whose name contains it
    filter: Option<String>,
    /// Print a line of JSON for each pair
    #[arg(long)]
    json: bool,
    /// Compare only with this peer
    #[arg(long)]
    peer: Option<String>,
    /// Rounds for each pair
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Draw the speedups as an SVG file
    #[arg(long, value_name = "PATH")]
    chart: Option<PathBuf>,
    /// Measure latency at a fixed offered rate instead
    #[arg(long)]
    latency: bool,
    /// Measure memory, and growth with channels and requests, instead
    #[arg(long)]
    scale: bool,
    /// Measure the time and memory of calls from 100 KB to 50 MB instead
    #[arg(long)]
    sizes: bool,
}

fn as_json(outcome: Outcome) -> String {
    let Outcome { case, peer, ours, theirs, speedup: [_, speedup, _], cpu } = outcome;
    let cpu =
        cpu.map_or(String::new(), |[ours, theirs]| format!(r#","ours_cpu_ns":{ours:.2},"peer_cpu_ns":{theirs:.2}"#));
    format!(
        r#"{{"case":"{case}","peer":"{peer}","ours_ns":{ours:.2},"peer_ns":{theirs:.2},"speedup":{speedup:.3}{cpu}}}"#
    )
}

fn as_row(outcome: Outcome) -> String {
    let Outcome { case, peer, ours, theirs, speedup: [low, speedup, high], cpu } = outcome;
    let quartiles = format!("{low:.2} to {high:.2}");
    let cpu = cpu.map_or(String::new(), |[ours, theirs]| format!("{ours:>9.1} {theirs:>9.1}"));
    format!("{case:<26} {peer:<14} {ours:>9.1} {theirs:>9.1} {speedup:>8.2}  {quartiles:<16} {cpu}").trim_end().into()
}

fn run(arguments: &Arguments) -> Result<(), String> {
    harness::claim_cores()?;
    if arguments.latency || arguments.scale || arguments.sizes {
        arguments.latency.then(latency::report);
        arguments.scale.then(scale::report);
        arguments.sizes.then(sizes::report);
        return Ok(());
    }
    let (mut pairs, filter) = (cases::all(), arguments.filter.as_deref().unwrap_or_default());
    let is_exact = pairs.iter().any(|pair| pair.case == filter);
    pairs.retain(|pair| if is_exact { pair.case == filter } else { pair.case.contains(filter) });
    pairs.retain(|pair| arguments.peer.as_ref().is_none_or(|peer| pair.peer == peer));
    if pairs.is_empty() {
        let mut names: Vec<_> = cases::all().iter().map(|pair| pair.case).collect();
        names.dedup();
        return Err(format!("no case matches; the cases are {}", names.join(", ")));
    }
    if !arguments.json {
        println!(
            "{:<26} {:<14} {:>9} {:>9} {:>8}  {:<16} {:>9} {:>9}",
            "case", "peer", "ours ns", "peer ns", "speedup", "quartiles", "ours CPU", "peer CPU"
        );
    }
    let mut outcomes = Vec::new();
    for pair in pairs {
        let outcome = pair.run(arguments.rounds);
        println!("{}", if arguments.json { as_json(outcome) } else { as_row(outcome) });
        outcomes.push(outcome);
    }
    let Some(path) = &arguments.chart else { return Ok(()) };
    std::fs::write(path, chart::draw(&outcomes)).map_err(|error| format!("cannot write {}: {error}", path.display()))
}

fn main() -> ExitCode {
    if cases::serve_if_child() {
        return ExitCode::SUCCESS;
    }
    let Err(error) = run(&Arguments::parse()) else { return ExitCode::SUCCESS };
    eprintln!("udi-bench: {error}");
    ExitCode::FAILURE
}
