use std::collections::VecDeque;
use std::rc::Rc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Consumer, LINE, Priority, Producer, Shortage, on_heap, on_heap_at};
use crate::error::Error;

fn push<T>(producer: &mut Producer<T>, len: usize, byte: u8) -> Result<(), Shortage> {
    let fill = |mut slot: super::Reservation<'_, T>| (slot.body().fill(byte), slot.commit([0, 0])).0;
    producer.reserve_fast(len, 0).map(fill).map_or_else(|| producer.reserve(len, 0, Priority::Work).map(fill), Ok)
}

fn pop<T>(consumer: &mut Consumer<T>) -> Option<Vec<u8>> {
    let quick =
        consumer.pop_fast::<false, _>(&mut Vec::new(), |_| Some(())).map(|(slot, ())| slot.frame()[8..].to_vec());
    quick.or_else(|| consumer.pop(&mut Vec::new()).unwrap().map(|slot| slot.frame()[8..].to_vec()))
}

#[test]
fn the_largest_slot_fits_an_empty_ring_at_every_offset() {
    for position in (0..2048).step_by(LINE) {
        let (mut producer, mut consumer) = on_heap_at::<()>(1024, 1024, position).unwrap();
        assert!(matches!(
            push(&mut producer, 513, 1),
            Err(Shortage::Failed(Error::TooLarge { size: 513, limit: 512 }))
        ));
        push(&mut producer, 512, 1).unwrap();
        assert_eq!(pop(&mut consumer).unwrap(), [1; 504]);
    }
}

#[test]
fn a_dropped_reservation_sends_nothing() {
    let (mut producer, mut consumer) = on_heap::<()>(256).unwrap();
    // These bytes would pass for a commit.
    producer.reserve(128, 0, Priority::Work).unwrap().body().fill(0xa5);
    assert_eq!(pop(&mut consumer), None);
    push(&mut producer, 16, 2).unwrap();
    assert_eq!((pop(&mut consumer).unwrap(), pop(&mut consumer)), (vec![2; 8], None));
}

#[test]
fn cargo_is_dropped_once_whatever_happens_to_its_slot() {
    let (cargo, (mut producer, mut consumer)) = (Rc::new(()), on_heap(1024).unwrap());
    for _ in 0..3 {
        producer.reserve(40, 2, Priority::Work).unwrap().commit_with([0, 0], &mut vec![cargo.clone(), cargo.clone()]);
    }
    std::mem::forget(consumer.pop(&mut Vec::new()).unwrap());
    assert_eq!(Rc::strong_count(&cargo), 5);
    drop(consumer);
    assert_eq!(Rc::strong_count(&cargo), 1);
}

#[test]
fn a_hold_stops_new_work_and_lets_answers_through() {
    let (mut producer, mut consumer) = on_heap::<()>(256).unwrap();
    for _ in 0..4 {
        push(&mut producer, 64, 1).unwrap();
        consumer.pop(&mut Vec::new()).unwrap().unwrap().hold();
    }
    assert!(matches!(push(&mut producer, 64, 1), Err(Shortage::Held)));
    assert!(producer.reserve(64, 0, Priority::Urgent).is_ok());
    consumer.release_hold();
    push(&mut producer, 64, 1).unwrap();
}

#[test]
fn a_ring_that_grows_holds_exactly_its_capacity() {
    let (mut producer, mut consumer) = on_heap::<()>(1 << 16).unwrap();
    for _ in 0..3 {
        let pushed = (0..).take_while(|&byte: &usize| push(&mut producer, 64, byte as u8).is_ok()).count();
        assert_eq!(pushed, 1024);
        (0..pushed).for_each(|byte| assert_eq!(pop(&mut consumer).unwrap(), [byte as u8; 56]));
        producer.shrink();
    }
}

#[test]
fn a_slot_on_loan_is_kept_while_the_consumer_goes_on() {
    let (mut producer, mut consumer) = on_heap::<()>(256).unwrap();
    (1..=4).for_each(|byte| push(&mut producer, 64, byte).unwrap());
    let loan = consumer.pop(&mut Vec::new()).unwrap().unwrap().lend().ok().unwrap();
    assert!(consumer.pop(&mut Vec::new()).unwrap().unwrap().lend().is_err());
    assert_eq!(pop(&mut consumer).unwrap(), [3; 56]);
    assert!(!consumer.collect_loan() && matches!(push(&mut producer, 64, 5), Err(Shortage::Full)));
    assert_eq!(loan.frame()[8..], [1; 56]);
    drop(loan);
    assert!(consumer.collect_loan());
    (5..8).for_each(|byte| push(&mut producer, 64, byte).unwrap());
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn it_acts_as_a_queue_across_growth_and_cursor_overflow(
        lines_to_overflow in 0..64u64,
        capacity in prop::sample::select(vec![512, 1024, 16_384]),
        steps in prop::collection::vec(prop::option::of((9..=256usize, prop::sample::select(vec![0, 0xa5, 0xb6]))), 0..200),
    ) {
        let (mut producer, mut consumer) = on_heap_at::<()>(capacity, 512, 0u64.wrapping_sub(64 * lines_to_overflow)).unwrap();
        let mut queue = VecDeque::new();
        for step in steps {
            match step.map(|(len, byte)| push(&mut producer, len, byte).map(|()| vec![byte; len - 8])) {
                Some(Ok(frame)) => queue.push_back(frame),
                Some(Err(error)) => prop_assert!(matches!(error, Shortage::Full) && !queue.is_empty()),
                None if queue.is_empty() => {
                    producer.shrink();
                    prop_assert_eq!(pop(&mut consumer), None);
                }
                None => prop_assert_eq!(pop(&mut consumer), queue.pop_front()),
            }
        }
    }
}
