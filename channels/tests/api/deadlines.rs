//! Deadlines that travel with a request.

use std::time::Duration;

use udi_channels::runtime::block_on;
use udi_channels::{Config, End, Error, Join, OpsVector, RawEnd, Region, WithTimeout, channel};

use crate::tasks::{Clerk, Counter, Desk, DeskCall, DeskServer, Journal, Office, time_left};
use crate::transports::Transport;
use crate::{LONG, SHORT, eventually, poll_once};

const HOUR: Duration = Duration::from_secs(3600);
const FOR_EVER: u64 = 1 << 40;

fn start(transport: Transport, office: Office) -> (End<Clerk>, Join<Office>) {
    let (client, server) = transport.join::<Clerk>(Config::new());
    (client, Region::new(office).serve(server).spawn())
}

fn is_about_an_hour(left: Option<Duration>) -> bool {
    left.is_some_and(|left| left > HOUR - LONG && left <= HOUR + Duration::from_millis(1))
}

fn a_handler_reads_its_deadline_and_hands_it_on(transport: Transport) {
    let (next, _next_region) = start(transport, Office::default());
    let (client, _region) = start(transport, Office { next: Some(next.sender()), ..Office::default() });
    assert_eq!(client.time_left().wait().unwrap(), None);
    assert!(is_about_an_hour(client.with_timeout(HOUR).time_left().wait().unwrap()));
    assert_eq!(client.with_timeout(Duration::MAX).time_left().wait().unwrap(), None);
    let (inherited, in_a_task) = client.with_timeout(HOUR).ask_next().wait().unwrap();
    assert!(is_about_an_hour(inherited) && in_a_task.is_none());
    assert_eq!(client.ask_next().wait().unwrap(), (None, None));
}

fn calls_that_time_out_free_their_places(transport: Transport) {
    let journal = Journal::default();
    let (client, _region) = start(transport, Office::with(&journal));
    let hasty = client.with_timeout(SHORT);
    for _ in 0..3 {
        let calls = block_on(futures::future::join_all((0..400).map(|_| hasty.work("stuck", FOR_EVER))));
        assert!(calls.iter().all(|call| matches!(call, Err(Error::TimedOut))));
    }
    assert_eq!(client.work("next", 0).wait_timeout(LONG).unwrap(), 1);
    eventually(|| client.channel().stats().in_flight == 0);
    assert_eq!(journal.count("start stuck"), journal.count("drop stuck"));
}

fn a_handler_is_dropped_though_its_caller_does_not_look(transport: Transport) {
    let journal = Journal::default();
    let (client, _region) = start(transport, Office::with(&journal));
    let hasty = client.with_timeout(25 * SHORT);
    let mut call = hasty.work("stuck", FOR_EVER);
    eventually(|| journal.count("drop stuck") == 1);
    assert!(matches!(call.wait(), Err(Error::TimedOut)));
}

fn a_request_that_expires_while_it_waits_is_not_started(transport: Transport) {
    let (client, server) = transport.join::<Desk>(Config::new());
    assert!(matches!(client.with_timeout(Duration::ZERO).block(0).wait(), Err(Error::TimedOut)));
    assert!(matches!(client.with_timeout(SHORT).block(0).wait(), Err(Error::TimedOut)));
    // Over a link, the time on the way is not counted.
    std::thread::sleep(if transport.is_link() { 25 * SHORT } else { SHORT });
    let _region = Region::new(Counter::default()).serve(server).spawn();
    assert_eq!(client.block(0).wait_timeout(LONG).unwrap(), 1);
    assert!(is_about_an_hour(client.with_timeout(HOUR).time_left().wait().unwrap()));
    assert_eq!(client.time_left().wait().unwrap(), None);
}

fn calls_of_every_size_take_their_deadline_along(transport: Transport) {
    let (client, _region) = start(transport, Office::default());
    let patient = client.with_timeout(HOUR);
    for len in (32_600..32_800).step_by(16).chain([0, 1_000_000]) {
        assert_eq!(patient.size(&vec![0; len]).wait().unwrap(), (len as u64, true));
    }
}

fn an_end_that_is_read_by_hand_sees_it(transport: Transport) {
    let (client, mut server) = transport.join::<Desk>(Config::new());
    let patient = client.with_timeout(HOUR);
    let _call = patient.time_left();
    assert!(is_about_an_hour(server.recv(|_: DeskCall| time_left()).wait_timeout(LONG).unwrap()));
    assert_eq!(time_left(), None);
}

on_transports! {
    a_handler_reads_its_deadline_and_hands_it_on calls_that_time_out_free_their_places
    a_handler_is_dropped_though_its_caller_does_not_look a_request_that_expires_while_it_waits_is_not_started
    calls_of_every_size_take_their_deadline_along an_end_that_is_read_by_hand_sees_it
}

#[test]
fn a_one_way_call_inherits_none_even_if_it_goes_direct() {
    let (next, next_server) = channel::<Desk>();
    let (client, server) = channel::<Desk>();
    let mut second = Region::new(Counter::default()).serve(next_server);
    let mut first = Region::new(Counter { next: Some(next.sender()), ..Counter::default() }).serve(server);
    assert!(poll_once(&mut second).is_pending() && poll_once(&mut first).is_pending());
    assert_eq!(client.with_timeout(HOUR).pass_on().wait().unwrap(), 1);
    assert_eq!(next.channel().stats().direct, 1);
    assert_eq!(second.local().with(|counter| counter.marks.clone()), [None]);
}

#[test]
fn a_call_with_no_room_for_its_deadline_goes_without() {
    let (client, server) = Transport::Threads.join::<Clerk>(Config::new().capacity(256));
    let _region = Region::new(Office::default()).serve(server).spawn();
    assert_eq!(client.with_timeout(HOUR).size(&[0; 60]).wait().unwrap(), (60, false));
}

#[test]
fn a_raw_end_sees_no_further_handle() {
    let (client, server) = channel::<Desk>();
    let mut raw = RawEnd::new(server.into(), Desk::meta_info(), DeskServer::OPS_NUM).unwrap();
    let patient = client.with_timeout(HOUR);
    let _call = patient.time_left();
    let frame = raw.try_recv().unwrap().unwrap();
    assert!(frame.handles.is_empty() && frame.header.handles == 0 && frame.call.is_some());
}

#[test]
fn a_sender_with_a_timeout_keeps_its_end_open() {
    let (client, region) = start(Transport::Threads, Office::default());
    let patient = client.with_timeout(SHORT).with_timeout(HOUR);
    drop(client);
    assert!(is_about_an_hour(patient.time_left().wait().unwrap()));
    drop(patient);
    region.wait().unwrap();
}

#[test]
fn a_deadline_is_only_that_of_its_own_request() {
    let (client, server) = udi_channels::channel::<Desk>();
    let _region = Region::new(Counter::default()).serve(server).spawn();
    let mut held = client.hold();
    assert!(matches!(client.with_timeout(10 * SHORT).clear(400).wait(), Err(Error::TimedOut)));
    assert!(matches!(held.wait_timeout(LONG), Err(Error::Unanswered)));
}
