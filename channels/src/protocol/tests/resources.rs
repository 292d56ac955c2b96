//! The rules for memory in transit, shortages and a link's credit.

use std::time::{Duration, Instant};

use udi_core::frame::{Header, Kind};

use crate::protocol::{Passage, Window};

const MIB: usize = 1 << 20;

#[cfg(udi_linux)]
#[test]
fn gaps_never_overlap_take_the_lowest_place_and_merge_again() {
    const LEN: usize = 64;
    let mut gaps = crate::protocol::Gaps::new(LEN);
    let mut is_used = [false; LEN];
    let mut taken: Vec<std::ops::Range<usize>> = Vec::new();
    let mut seed = 1u64;
    for _ in 0..20_000 {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let random = (seed >> 40) as usize;
        if seed >> 63 == 0 && !taken.is_empty() {
            let range = taken.swap_remove(random % taken.len());
            is_used[range.clone()].fill(false);
            gaps.give_back(range);
            continue;
        }
        let len = 1 + random % 16;
        let lowest = is_used.windows(len).position(|place| !place.contains(&true));
        assert_eq!(gaps.has_room(len), lowest.is_some());
        assert_eq!(gaps.take(len), lowest.map(|start| start..start + len));
        if let Some(start) = lowest {
            is_used[start..start + len].fill(true);
            taken.push(start..start + len);
        }
    }
}

#[cfg(udi_linux)]
#[test]
fn a_shortage_lasts_while_tries_keep_failing() {
    use crate::protocol::{PATIENCE, Shortage, retry_after};
    let start = Instant::now();
    let mut shortage = Shortage::default();
    let lasted = [0, 1, 2, 3].map(|step| shortage.note(start + PATIENCE / 2 * step));
    assert_eq!(lasted, [0, 1, 2, 3].map(|step| PATIENCE / 2 * step));
    assert_eq!(shortage.note(start + PATIENCE * 3), Duration::ZERO, "an old one is forgotten");
    shortage.end();
    assert_eq!(shortage.note(start + PATIENCE * 7 / 2), Duration::ZERO);
    shortage.relent(start + PATIENCE * 4);
    assert_eq!(shortage.note(start + PATIENCE * 4), PATIENCE / 10 * 9);
    assert_eq!([Duration::ZERO, Duration::MAX].map(|lasted| retry_after(lasted).as_millis()), [1, 50]);
}

#[test]
fn new_work_needs_credit_and_may_overdraw_it_once() {
    let now = Instant::now();
    let mut window = Window::new(64 * MIB);
    assert!(window.admit(1, now).is_err());
    assert_eq!(window.grant(now) as usize, MIB);
    window.admit(100, now).unwrap();
    assert!(!window.is_due());
    window.admit(2 * MIB, now).unwrap();
    assert!(window.is_due() && window.admit(1, now).is_err());
    assert_eq!(window.grant(now) as usize, 2 * MIB + 100);
}

/// The second grant of a peer that used up its credit, and was then silent for `round_trip`.
fn grant_after(round_trip: Duration, largest: usize) -> usize {
    let now = Instant::now();
    let mut window = Window::new(largest);
    window.grant(now);
    window.admit(MIB, now).unwrap();
    window.grant(now);
    window.note_starved(now + round_trip);
    window.admit(MIB, now + round_trip).unwrap();
    window.grant(now + round_trip) as usize
}

#[test]
fn the_window_grows_only_on_a_long_path_and_only_to_its_limit() {
    assert_eq!(grant_after(Duration::from_micros(100), 64 * MIB), MIB);
    assert_eq!(grant_after(Duration::from_millis(10), 64 * MIB), 10_000_000);
    assert_eq!(grant_after(Duration::from_secs(10), 64 * MIB), 64 * MIB);
}

#[test]
fn a_passage_swallows_one_abort_for_each_refused_request_until_its_tag_comes_again() {
    let header = |kind, tag| Header::new(kind, 1, 1, tag);
    let mut passage = Passage::new(1);
    (1..=3).for_each(|tag| passage.note_refused(tag));
    assert!(!passage.swallows(header(Kind::Abort, 1)), "only the latest two are kept");
    assert!(!passage.swallows(header(Kind::Reply, 2)) && passage.swallows(header(Kind::Abort, 2)));
    assert!(!passage.swallows(header(Kind::Abort, 2)));
    assert!(!passage.swallows(header(Kind::Request, 3)) && !passage.swallows(header(Kind::Abort, 3)));
}
