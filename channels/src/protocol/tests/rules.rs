//! The lifecycle, credit and the inbox.

use crate::config::Config;
use crate::error::Error;
use crate::protocol::{Credit, Inbox, Lifecycle, Receiver, cause_of_close, close_reason};

#[test]
fn an_end_closes_once_and_keeps_its_first_cause() {
    let mut life = Lifecycle::new();
    assert!(life.close(&Error::Protocol("first"), false));
    assert!(!life.close(&Error::Closed, false));
    life.end(Error::Closed);
    assert!(matches!(life.cause(), Some(Error::Protocol("first"))));
    assert!(life.is_closed() && life.has_ended() && !life.has_hung_up());
}

#[test]
fn an_end_has_hung_up_only_if_it_closed_before_its_peer() {
    let has_hung_up = |before: fn(&mut Lifecycle), has_peer_closed| {
        let mut life = Lifecycle::new();
        before(&mut life);
        life.close(&Error::Closed, has_peer_closed);
        life.has_hung_up()
    };
    assert!(has_hung_up(|_| (), false));
    assert!(!has_hung_up(|_| (), true));
    assert!(!has_hung_up(|life| life.cut(Error::Closed), false));
    assert!(!has_hung_up(|life| life.end(Error::Closed), false));
}

#[test]
fn a_cut_is_no_cause_until_the_ring_has_been_read_and_never_reopens_it() {
    let mut life = Lifecycle::new();
    life.cut(Error::terminated("it died"));
    assert!(life.cause().is_none() && life.cut_cause().is_some());
    life.end(Error::Closed);
    life.cut(Error::terminated("it died"));
    assert!(life.has_ended() && life.cut_cause().is_none());
}

#[test]
fn others_read_the_ring_only_when_its_receiver_will_not() {
    let cases =
        [(Receiver::Region, false), (Receiver::Raw, false), (Receiver::Forwarder, false), (Receiver::Nobody, true)];
    for (receiver, is_read_by_others) in cases {
        let mut life = Lifecycle::new();
        assert!(life.needs_reading(true) && !life.needs_reading(false));
        life.hand_to(receiver);
        // The first receiver stays.
        life.hand_to(Receiver::Nobody);
        assert_eq!(life.needs_reading(true), is_read_by_others);
        life.close(&Error::Closed, false);
        assert!(life.needs_reading(false));
        life.end(Error::Closed);
        assert!(!life.needs_reading(true));
    }
}

#[test]
fn a_cause_is_cut_between_characters_and_arrives_on_one_line() {
    let (detail, text) = close_reason(&Error::terminated("a\nbéé"), 6);
    assert_eq!(text, "a\nbé");
    assert!(matches!(cause_of_close(detail, text.as_bytes()), Error::Terminated(text) if &*text == "a bé"));
    let (detail, text) = close_reason(&Error::Closed, 6);
    assert!(matches!(cause_of_close(detail, text.as_bytes()), Error::Closed));
}

#[test]
fn credit_holds_the_peer_to_its_limit() {
    let mut credit = Credit::new(2);
    credit.start(1);
    credit.receive_request().unwrap();
    credit.send_answer().unwrap();
    credit.receive_request().unwrap();
    assert!(matches!(credit.receive_request(), Err(Error::Protocol(_))));
}

#[test]
fn credit_makes_a_raw_end_wait_and_refuses_stray_answers() {
    let mut credit = Credit::new(1);
    assert!(matches!(credit.send_answer(), Err(Error::Invalid(_))));
    credit.send_request().unwrap();
    assert!(matches!(credit.send_request(), Err(Error::Full)));
    credit.receive_answer().unwrap();
    assert!(matches!(credit.receive_answer(), Err(Error::Protocol(_))));
}

#[test]
fn the_inbox_keeps_its_order_and_allows_a_peer_that_has_closed_its_queue() {
    let config = Config::new().capacity(256).max_in_flight(1);
    let mut inbox = Inbox::new();
    for packet in 0..9 {
        inbox.push(packet, 64);
    }
    assert!(!inbox.is_overfull(config, false));
    inbox.push(9, 64);
    assert!(inbox.is_overfull(config, false) && !inbox.is_overfull(config, true));
    assert_eq!(inbox.take_first(|packet| packet % 2 == 1), Some(1));
    assert_eq!(inbox.take_first(|_| true), Some(0));
    assert!(!inbox.is_overfull(config, false));
    inbox.push(10, 1 << 20);
    assert!(inbox.is_overfull(config, true));
}
