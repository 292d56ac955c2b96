//! How soon, and how often, something that fails is tried again. It reads no clock.

use std::time::Duration;

/// What lasts this long has not failed at once.
const STEADY: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The pause after each of a run of quick failures: none, and then 1, 4, 9 ms and so on.
///
/// It grows more gently than by doubling, since clients wait for as long as their driver does.
#[derive(Default)]
pub(super) struct BackOff {
    quick_failures: u32,
}

impl BackOff {
    /// Notes a failure of something that worked for `lasted`.
    pub(super) fn fail(&mut self, lasted: Duration) {
        self.quick_failures = if lasted < STEADY { self.quick_failures.saturating_add(1) } else { 0 };
    }

    pub(super) fn pause(&self) -> Duration {
        let repeats = u64::from(self.quick_failures.saturating_sub(1));
        Duration::from_millis(repeats * repeats).min(LONGEST_PAUSE)
    }
}

/// The restarts that count against an instance's limit.
#[derive(Default)]
pub(super) struct Allowance {
    used: u32,
    /// The running time that has not yet halved the count.
    running: Duration,
}

impl Allowance {
    /// Halves the count for each `period` that the instance has run, over all its lives.
    pub(super) fn decay(&mut self, lasted: Duration, period: Duration) {
        self.running = self.running.saturating_add(lasted);
        while self.used > 0 && self.running >= period {
            self.running -= period;
            self.used /= 2;
        }
        // Good conduct is not saved up.
        if self.used == 0 {
            self.running = Duration::ZERO;
        }
    }

    /// Says whether one more restart is within `limit`, and counts it if so.
    pub(super) fn take(&mut self, limit: u32) -> bool {
        let is_allowed = self.used < limit;
        self.used += u32::from(is_allowed);
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn the_pause_grows_to_its_limit_and_a_steady_life_ends_it() {
        let mut back_off = BackOff::default();
        let mut fail = |lasted| {
            back_off.fail(lasted);
            back_off.pause().as_millis()
        };
        let pauses: Vec<_> = (0..100).map(|_| fail(Duration::ZERO)).collect();
        assert_eq!((&pauses[..4], pauses[99]), (&[0, 1, 4, 9][..], 5000));
        assert_eq!([fail(STEADY), fail(Duration::ZERO), fail(Duration::ZERO)], [0, 0, 1]);
    }

    /// How many restarts an instance gets, of at most 10,000, if each life lasts so long.
    fn restarts(limit: u32, life: Duration, period: Duration) -> usize {
        let mut allowance = Allowance::default();
        let mut restart = || {
            allowance.decay(life, period);
            allowance.take(limit)
        };
        (0..10_000).take_while(|_| restart()).count()
    }

    #[test]
    fn only_frequent_failures_use_up_the_limit() {
        assert_eq!(restarts(3, Duration::from_secs(1), MINUTE), 3);
        assert_eq!(restarts(3, Duration::from_secs(50), MINUTE), 10_000);
        assert_eq!(restarts(3, Duration::from_secs(50), Duration::MAX), 3);
        assert_eq!(restarts(1, Duration::ZERO, Duration::ZERO), 10_000);
        assert_eq!(restarts(0, MINUTE, MINUTE), 0);
    }

    #[test]
    fn a_long_life_does_not_excuse_the_failures_after_it() {
        let mut allowance = Allowance::default();
        allowance.decay(1000 * MINUTE, MINUTE);
        assert!(allowance.take(1));
        allowance.decay(Duration::ZERO, MINUTE);
        assert!(!allowance.take(1));
    }
}
