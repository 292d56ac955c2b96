//! One rule of the queue and the table in each test.

use crate::protocol::{Accepted, Calls, Next, Progress, Room, Sleeper};
use crate::ring::Priority;

type Numbers = Calls<u32, u32>;

/// The packets that go out while `room` says so.
fn flush_with(calls: &mut Numbers, room: impl Fn(Priority) -> Room) -> Vec<u32> {
    let mut written = Vec::new();
    loop {
        match calls.next(|_, priority| room(priority)) {
            Next::Write { packet, .. } => written.push(packet),
            Next::Invite(_) => {}
            Next::AwaitRoom | Next::Rest => return written,
        }
    }
}

fn flush(calls: &mut Numbers) -> Vec<u32> {
    flush_with(calls, |_| Room::Enough)
}

fn on_hold(priority: Priority) -> Room {
    if priority == Priority::Work { Room::Held } else { Room::Enough }
}

#[test]
fn no_request_is_opened_beyond_the_limit_or_ahead_of_the_queue() {
    let mut calls = Numbers::new(2);
    let first = calls.open().unwrap();
    calls.open().unwrap();
    assert_eq!(calls.open(), None);
    calls.finish(first);
    calls.push_accepted(1, Accepted::Post);
    assert_eq!(calls.open(), None);
    assert_eq!(flush(&mut calls), [1]);
    assert!(calls.open().is_some());
}

#[test]
fn a_request_that_lacks_a_place_stops_work_and_not_answers() {
    let mut calls = Numbers::new(1);
    let in_flight = calls.open().unwrap();
    calls.push_request(1, Room::Enough);
    calls.push_accepted(2, Accepted::Post);
    calls.push_urgent(3);
    assert_eq!(flush(&mut calls), [3]);
    assert!(calls.awaits_an_answer() && calls.needs_reading());
    assert!(calls.answer(in_flight, 9).unwrap().moves_queue);
    assert_eq!(flush(&mut calls), [1, 2]);
}

#[test]
fn an_answer_passes_work_that_is_held_and_not_work_that_lacks_room() {
    let mut calls = Numbers::new(1);
    calls.push_accepted(1, Accepted::Post);
    calls.push_urgent(2);
    let only_small_fits = |&packet: &u32, _| if packet == 1 { Room::Full } else { Room::Enough };
    assert_eq!(calls.next(only_small_fits), Next::AwaitRoom);
    assert_eq!(flush_with(&mut calls, on_hold), [2]);
    assert!(!calls.is_flowing());
}

#[test]
fn an_abort_passes_anything_but_its_request() {
    let mut calls = Numbers::new(2);
    let sent = calls.open().unwrap();
    let accepted = calls.push_request(1, Room::Enough);
    calls.push_request(4, Room::Enough);
    calls.push_abort(2, accepted);
    calls.push_abort(3, sent);
    assert_eq!(flush_with(&mut calls, on_hold), [3]);
    assert_eq!(flush(&mut calls), [1, 2]);
}

#[test]
fn the_last_one_way_call_is_invited_until_another_joins_it() {
    let mut calls = Numbers::new(1);
    let tag = calls.push_one_way(1);
    calls.sleep(tag, 7, Sleeper::SelfReliant);
    assert_eq!(calls.next(|_, _| Room::Enough), Next::Invite(Some(7)));
    assert_eq!(calls.next(|_, _| Room::Enough), Next::Rest);
    let last = calls.push_one_way(2);
    assert_eq!(flush(&mut calls), [1]);
    assert_eq!(calls.progress(tag).0, Progress::Sent);
    assert_eq!(calls.progress(last).0, Progress::Invited(2));
    assert!(calls.is_idle() && !calls.has_queued());
}

#[test]
fn a_queued_request_is_woken_by_its_answer_and_not_by_going_out() {
    let mut calls = Numbers::new(1);
    let tag = calls.push_request(1, Room::Full);
    calls.sleep(tag, 7, Sleeper::Reliant);
    assert_eq!(calls.next(|_, _| Room::Enough), Next::Write { packet: 1, tag: Some(tag), waker: None });
    assert!(calls.needs_reading());
    assert_eq!(calls.answer(tag, 2).unwrap().waker, Some(7));
    assert!(!calls.needs_reading());
    assert_eq!(calls.progress(tag).0, Progress::Answered(2));
}

#[test]
fn an_answer_that_matches_no_request_in_flight_is_refused() {
    let mut calls = Numbers::new(1);
    let earlier = calls.open().unwrap();
    calls.finish(earlier);
    let answered = calls.open().unwrap();
    let queued = calls.push_request(1, Room::Full);
    for tag in [earlier, queued, u32::MAX] {
        assert_eq!(calls.answer(tag, 2).unwrap_err().0, 2);
    }
    calls.answer(answered, 3).unwrap();
    assert_eq!(calls.answer(answered, 4).unwrap_err().0, 4);
    assert_eq!(calls.in_flight(), 0);
}

#[test]
fn an_orphan_keeps_its_place_until_its_answer_comes() {
    let mut calls = Numbers::new(1);
    let tag = calls.open().unwrap();
    calls.orphan(tag);
    assert!(calls.needs_reading());
    assert_eq!(calls.open(), None);
    assert_eq!(calls.answer(tag, 1).unwrap().packet, Some(1));
    assert!(calls.is_idle() && !calls.needs_reading());
}

#[test]
fn posts_and_spawns_are_bounded_apart() {
    let mut calls = Numbers::new(3);
    for (kind, bound) in [(Accepted::Post, 3), (Accepted::Spawn, 256)] {
        for packet in 0..bound {
            assert!(calls.may_accept(kind));
            calls.push_accepted(packet, kind);
        }
        assert!(!calls.may_accept(kind));
    }
    flush(&mut calls);
    assert!(calls.may_accept(Accepted::Post) && calls.may_accept(Accepted::Spawn));
}

#[test]
fn the_end_fails_every_future_and_sends_what_was_accepted_past_a_hold() {
    let mut calls = Numbers::new(2);
    let answered = calls.open().unwrap();
    calls.answer(answered, 9).unwrap();
    let in_flight = calls.open().unwrap();
    let queued = calls.push_request(1, Room::Held);
    calls.push_accepted(2, Accepted::Post);
    calls.sleep(in_flight, 7, Sleeper::Reliant);
    calls.sleep(queued, 8, Sleeper::Reliant);
    assert_eq!(calls.end(), [8, 7]);
    assert_eq!(flush_with(&mut calls, on_hold), [2]);
    let outcomes = [answered, in_flight, queued].map(|tag| calls.progress(tag).0);
    assert_eq!(outcomes, [Progress::Answered(9), Progress::Lost, Progress::Unsent(1)]);
    assert_eq!(calls.open(), None);
}

#[test]
fn a_table_that_grew_is_given_back_only_once_it_is_empty() {
    let mut calls = Numbers::new(1000);
    let tags: Vec<_> = std::iter::from_fn(|| calls.open()).collect();
    for tag in tags {
        calls.trim();
        assert!(calls.is_large());
        calls.finish(tag);
    }
    calls.trim();
    assert!(!calls.is_large());
}

#[test]
fn a_call_that_stands_aside_is_passed_until_its_own_task_lines_it_up() {
    const TASK: u32 = 7;
    let mut calls = Numbers::new(4);
    let tag = calls.stand_aside(1, TASK);
    calls.push_accepted(2, Accepted::Post);
    assert!(!calls.line_up(tag, |owner| *owner != TASK));
    assert_eq!(flush(&mut calls), [2]);
    assert!(calls.line_up(tag, |owner| *owner == TASK));
    calls.push_accepted(3, Accepted::Post);
    assert_eq!(flush(&mut calls), [1, 3]);
    assert_eq!(calls.progress(tag).0, Progress::Sent);
    assert!(!calls.line_up(tag, |_| true));

    let tag = calls.stand_aside(4, TASK);
    assert_eq!(calls.progress(tag).0, Progress::Invited(4));
    let tag = calls.stand_aside(5, TASK);
    calls.shut();
    assert!(!calls.line_up(tag, |_| true));
    assert_eq!(calls.progress(tag).0, Progress::Unsent(5));
}
