//! What the agent tells the application.

use std::fmt::{self, Write};

use udi_channels::Stats;

use super::Placement;

/// A driver instance that failed, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// The instance's place in the tree, which ends with its driver's name.
    pub path: String,
    /// What it was doing, and what went wrong.
    pub cause: String,
}

impl Fault {
    pub(super) fn new(path: &str, cause: impl Into<String>) -> Self {
        Self { path: path.into(), cause: cause.into() }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "driver {}: {}", one_line(&self.path), one_line(&self.cause))
    }
}

impl std::error::Error for Fault {}

/// Something that has happened in the tree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// An instance has been started, or started again. It is not bound yet.
    #[non_exhaustive]
    Started {
        /// Its place in the tree.
        path: String,
        /// Its driver's name.
        driver: String,
        /// Its process, if that is a child process.
        pid: Option<u32>,
    },
    /// An instance has failed, or its binding to its parent has broken.
    #[non_exhaustive]
    Failed {
        /// Which, and how.
        fault: Fault,
        /// Whether it will be started, or bound, again.
        restarts: bool,
    },
    /// An instance has been shut down and taken out of the tree.
    #[non_exhaustive]
    Removed {
        /// Its place in the tree.
        path: String,
    },
}

/// What an instance is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It is being started, bound or enumerated.
    Starting,
    /// It is at work.
    Running,
    /// It is suspended.
    Suspended,
    /// It is being shut down.
    Stopping,
    /// It has failed, and will not be started again unless its parent is.
    Failed(Fault),
    /// No registered driver matches the device.
    NoDriver,
}

/// The counters of one of an instance's channels, as the instance sees them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChannelReport {
    /// `management`, `parent`, or `parent.N` for the channel spawned from that under index N.
    pub name: String,
    /// The counters. For an instance in a child process, `in_flight` and `refused` are 0.
    pub stats: Stats,
}

/// An instance and all below it, at one moment. It prints as an indented tree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Node {
    /// Its place in the tree, as in `bus/disk.0`: each driver's name and its device's id.
    pub path: String,
    /// Its driver's name, or an empty one.
    pub driver: String,
    /// What it is doing.
    pub state: State,
    /// Where it runs.
    pub placement: Placement,
    /// Its process, if that is a child process.
    pub pid: Option<u32>,
    /// How often it has been started again.
    pub restarts: u32,
    /// Its channels to the agent and to its parent.
    pub channels: Vec<ChannelReport>,
    /// Its children, by id.
    pub children: Vec<Node>,
}

/// Names and causes come from drivers, and must not break the lines around them.
fn one_line(text: &str) -> String {
    // Unicode's line separators, and the marks that change the direction of text.
    let is_disruptive = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if is_disruptive(c) { c.escape_default().collect() } else { String::from(c) }).collect()
}

/// Mermaid reads `#` and a number as that character, and nothing else in such text as markup.
fn mermaid_text(text: &str) -> String {
    let is_safe = |c: char| c.is_ascii_alphanumeric() || " .,_-".contains(c);
    one_line(text).chars().map(|c| if is_safe(c) { String::from(c) } else { format!("#{};", u32::from(c)) }).collect()
}

impl fmt::Display for ChannelReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stats { sent, received, direct, in_flight, .. } = self.stats;
        write!(f, "{} {sent} sent, {received} received", self.name)?;
        [(direct, "direct"), (in_flight as u64, "in flight")]
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, what)| write!(f, ", {count} {what}"))
    }
}

impl Node {
    /// This node and all below it, parents first.
    pub fn iter(&self) -> impl Iterator<Item = &Self> {
        let mut stack = vec![self];
        std::iter::from_fn(move || stack.pop().inspect(|node| stack.extend(node.children.iter().rev())))
    }

    /// The first instance of a driver.
    pub fn find(&self, driver: &str) -> Option<&Self> {
        self.iter().find(|node| node.driver == driver)
    }

    /// The tree as a Mermaid flowchart, with the counters on its edges.
    pub fn to_mermaid(&self) -> String {
        let mut text = String::from("flowchart TD\n");
        self.draw(&mut text, None, &mut 0);
        text
    }

    fn draw(&self, text: &mut String, parent: Option<usize>, count: &mut usize) {
        let (id, (own, bound)) =
            (*count, self.channels.iter().partition::<Vec<_>, _>(|channel| channel.name == "management"));
        *count += 1;
        let lines = |lines: Vec<String>| lines.iter().map(|line| mermaid_text(line)).collect::<Vec<_>>().join("<br>");
        let label = lines(
            [self.name().into(), self.summary()].into_iter().chain(own.iter().map(ToString::to_string)).collect(),
        );
        // Writing to a string cannot fail.
        let _ = writeln!(text, "    n{id}[\"{label}\"]");
        let _ = match (parent, lines(bound.iter().map(ToString::to_string).collect())) {
            (None, _) => Ok(()),
            (Some(parent), label) if label.is_empty() => writeln!(text, "    n{parent} -.- n{id}"),
            (Some(parent), label) => writeln!(text, "    n{parent} ---|\"{label}\"| n{id}"),
        };
        self.children.iter().for_each(|child| child.draw(text, Some(id), count));
    }

    fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    fn summary(&self) -> String {
        let state = match &self.state {
            State::NoDriver => return "no driver".into(),
            State::Failed(fault) => return format!("failed: {}", fault.cause),
            other => format!("{other:?}").to_lowercase(),
        };
        let place = match (self.pid, self.placement) {
            (Some(pid), _) => format!("in process {pid}"),
            (_, Placement::Parent) => "beside its parent".into(),
            (_, Placement::Pool) => "on the pool".into(),
            _ => "on its own thread".into(),
        };
        if self.restarts == 0 {
            format!("{state} {place}")
        } else {
            format!("{state} {place}, restart {}", self.restarts)
        }
    }

    fn print(&self, f: &mut fmt::Formatter<'_>, first: &str, rest: &str) -> fmt::Result {
        write!(f, "{first}{}: {}", one_line(self.name()), one_line(&self.summary()))?;
        self.channels.iter().try_for_each(|channel| write!(f, " [{channel}]"))?;
        writeln!(f)?;
        for (index, child) in self.children.iter().enumerate() {
            let (branch, stem) =
                if index + 1 == self.children.len() { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            child.print(f, &format!("{rest}{branch}"), &format!("{rest}{stem}"))?;
        }
        Ok(())
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.print(f, "", "")
    }
}
