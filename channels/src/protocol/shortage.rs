//! How long a call waits for a resource that has run short, and how often it tries again.

use std::time::{Duration, Instant};

/// A call that can fail alone does so once a shortage has lasted this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(1);

/// One lasting lack, as all the calls that meet it see it. So they do not each wait in turn.
#[derive(Default)]
pub(crate) struct Shortage(Option<Spell>);

struct Spell {
    since: Instant,
    latest: Instant,
}

impl Shortage {
    /// Notes a try that has failed, and gives how long the shortage has lasted.
    pub(crate) fn note(&mut self, now: Instant) -> Duration {
        let lasting = self.0.as_ref().filter(|spell| now - spell.latest < PATIENCE);
        let since = lasting.map_or(now, |spell| spell.since);
        self.0 = Some(Spell { since, latest: now });
        now - since
    }

    /// Gives the next call that meets it a short wait of its own, where it would have failed at once.
    pub(crate) fn relent(&mut self, now: Instant) {
        let since = now.checked_sub(PATIENCE / 10 * 9).unwrap_or(now);
        self.0 = Some(Spell { since, latest: now });
    }

    pub(crate) fn end(&mut self) {
        self.0 = None;
    }
}

/// The pause before the next try. The system gives no event when a descriptor or memory is free again.
pub(crate) fn retry_after(lasted: Duration) -> Duration {
    (lasted / 4).clamp(Duration::from_millis(1), Duration::from_millis(50))
}
