//! Runs a tree of drivers as a foreground service.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::{Arc, mpsc};

use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use udi_metalangs::agent::{Agent, Event, Failure};

/// How often a driver in a child process is started again before the service gives up. The count decays.
pub const RESTARTS: u32 = 1000;

/// Prints a line. Unlike `println!`, it lets the service go on once nobody reads its output.
fn say(mut to: impl Write, line: impl Display) {
    let _ = to.write_all(format!("{line}\n").as_bytes());
}

/// Prints a line to standard error, if that is possible.
pub fn warn(line: impl Display) {
    say(io::stderr(), line);
}

/// Starts the tree, prints `ready`, and on `SIGINT` or `SIGTERM` prints the tree and shuts it down.
/// Each start of a driver in a child process prints `NAME driver pid N`. In that process, this runs
/// the driver.
///
/// # Errors
/// A driver has failed for good, has lost its device, or did not shut down in order.
pub fn run(agent: Agent, root: &str, ready: impl Display) -> Result<(), Failure> {
    // A service manager signals every process. A child catches that here and never acts on it, so
    // that it is shut down in its turn.
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    // A write beyond `ulimit -f` then fails, where it would have killed its process.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let (waiting, (losses, lost)) = (signals.handle(), mpsc::channel());
    let observer = move |event: &Event| {
        let loss = match event {
            Event::Started { driver, pid: Some(pid), .. } => {
                return say(io::stdout(), format_args!("{driver} driver pid {pid}"));
            }
            Event::Failed { fault, restarts: true, .. } => return warn(format_args!("{fault}; restarting it")),
            Event::Failed { fault, .. } => fault.to_string(),
            Event::Removed { path, .. } => format!("driver {path}: its device is gone"),
            _ => return,
        };
        let _ = losses.send(loss);
        waiting.close();
    };
    let tree = agent.on_event(observer).start(root)?;
    if !signals.is_closed() {
        say(io::stdout(), ready);
    }
    if signals.forever().next().is_none() {
        return Err(lost.recv()?.into());
    }
    say(io::stdout(), tree.to_string().trim_end());
    Ok(tree.shutdown()?)
}
