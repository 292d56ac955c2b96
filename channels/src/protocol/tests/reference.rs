//! Random histories, played on [`Calls`] as an endpoint would play them, and on one plain list.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::protocol::{Accepted, Calls, Next, Progress, Room, Sleeper};
use crate::ring::Priority;

const LIMIT: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Request,
    OneWay,
    Post,
    Urgent,
}

/// A number picks among the calls that the event could apply to.
#[derive(Clone, Copy, Debug)]
enum Event {
    Make(Kind),
    FreeRoom(usize),
    Hold(bool),
    Answer(usize),
    Poll(usize),
    Cancel(usize),
}

/// A ring whose frames all have one size. A frame is the number of its call.
#[derive(Debug, Default, PartialEq)]
struct Ring {
    free: usize,
    is_held: bool,
    written: Vec<usize>,
}

impl Ring {
    fn room(&self, priority: Priority) -> Room {
        match self.free {
            _ if self.is_held && priority == Priority::Work => Room::Held,
            0 => Room::Full,
            _ => Room::Enough,
        }
    }

    fn write(&mut self, call: usize) {
        self.free -= 1;
        self.written.push(call);
    }
}

/// The rules with no concern for speed: one list, searched from the front.
#[derive(Default)]
struct Reference {
    ring: Ring,
    queue: Vec<(usize, Kind)>,
    in_flight: Vec<usize>,
    invited: Option<usize>,
}

impl Reference {
    fn count(&self, wanted: impl Fn(Kind) -> bool) -> usize {
        self.queue.iter().filter(|(_, kind)| wanted(*kind)).count()
    }

    fn make(&mut self, call: usize, kind: Kind) {
        if kind == Kind::OneWay && self.queue.is_empty() && self.ring.room(Priority::Work) == Room::Enough {
            return self.ring.write(call);
        }
        if kind != Kind::Urgent {
            self.invited = None;
        }
        self.queue.push((call, kind));
    }

    fn remove(&mut self, call: usize) {
        self.queue.retain(|(other, _)| *other != call);
        self.invited.take_if(|invited| *invited == call);
    }

    fn flush(&mut self) {
        while let Some(&(first, kind)) = self.queue.first().filter(|_| self.ring.free > 0) {
            let lacks_place = kind == Kind::Request && self.in_flight.len() == LIMIT;
            let is_stopped = kind != Kind::Urgent && (self.ring.is_held || lacks_place);
            if kind == Kind::OneWay && !is_stopped && self.count(|kind| kind != Kind::Urgent) == 1 {
                self.invited = Some(first);
            }
            let is_passed = is_stopped || self.invited == Some(first);
            let Some(&(call, kind)) = self.queue.iter().find(|(_, kind)| !is_passed || *kind == Kind::Urgent) else {
                return;
            };
            self.remove(call);
            self.ring.write(call);
            if kind == Kind::Request {
                self.in_flight.push(call);
            }
        }
    }
}

/// A call's waker is its number too.
struct World {
    calls: Calls<usize, usize>,
    ring: Ring,
    reference: Reference,
    /// These two are indexed by the call's number.
    kinds: Vec<Kind>,
    tags: Vec<u32>,
    /// The calls whose futures have not finished.
    futures: Vec<usize>,
    /// Those of them that have a waker in the table.
    asleep: Vec<usize>,
    given_back: Vec<usize>,
}

fn pick(among: &[usize], choice: usize) -> Option<usize> {
    among.get(choice % among.len().max(1)).copied()
}

impl World {
    fn new() -> Self {
        Self {
            calls: Calls::new(LIMIT),
            ring: Ring::default(),
            reference: Reference::default(),
            kinds: Vec::new(),
            tags: Vec::new(),
            futures: Vec::new(),
            asleep: Vec::new(),
            given_back: Vec::new(),
        }
    }

    fn play(&mut self, event: Event) {
        match event {
            Event::Make(kind) => self.make(kind),
            Event::FreeRoom(frames) => {
                self.ring.free += frames;
                self.reference.ring.free += frames;
            }
            Event::Hold(is_held) => {
                self.ring.is_held = is_held;
                self.reference.ring.is_held = is_held;
            }
            Event::Answer(choice) => pick(&self.reference.in_flight, choice).map_or((), |call| self.answer(call)),
            Event::Poll(choice) => pick(&self.futures, choice).map_or((), |call| self.poll(call)),
            Event::Cancel(choice) => pick(&self.futures, choice).map_or((), |call| self.cancel(call)),
        }
        self.flush();
        self.reference.flush();
        self.compare();
    }

    fn make(&mut self, kind: Kind) {
        let has_room_for_a_post = self.reference.count(|kind| kind == Kind::Post) < LIMIT;
        assert_eq!(self.calls.may_accept(Accepted::Post), has_room_for_a_post);
        if kind == Kind::Post && !has_room_for_a_post {
            return;
        }
        let call = self.kinds.len();
        self.kinds.push(kind);
        self.tags.push(0);
        self.reference.make(call, kind);
        let has_room = !self.calls.has_queued() && self.ring.room(Priority::Work) == Room::Enough;
        match kind {
            Kind::Urgent => return self.calls.push_urgent(call),
            Kind::Post => return self.calls.push_accepted(call, Accepted::Post),
            Kind::OneWay if has_room => return self.ring.write(call),
            Kind::OneWay => self.tags[call] = self.calls.push_one_way(call),
            Kind::Request => match has_room.then(|| self.calls.open()).flatten() {
                Some(tag) => {
                    self.tags[call] = tag;
                    self.ring.write(call);
                }
                None => self.tags[call] = self.calls.push_request(call, Room::Full),
            },
        }
        self.futures.push(call);
    }

    fn wake(&mut self, waker: Option<usize>) {
        self.asleep.retain(|call| Some(*call) != waker);
    }

    fn end_future(&mut self, call: usize) {
        self.futures.retain(|other| *other != call);
        self.wake(Some(call));
    }

    fn flush(&mut self) {
        loop {
            match self.calls.next(|_, priority| self.ring.room(priority)) {
                Next::Write { packet, tag, waker } => {
                    assert_eq!(tag, (self.kinds[packet] == Kind::Request).then_some(self.tags[packet]));
                    self.ring.write(packet);
                    self.wake(waker);
                }
                Next::Invite(waker) => self.wake(waker),
                Next::AwaitRoom | Next::Rest => return,
            }
        }
    }

    fn answer(&mut self, call: usize) {
        self.reference.in_flight.retain(|other| *other != call);
        let released = self.calls.answer(self.tags[call], call).unwrap();
        assert_eq!(released.packet.is_none(), self.futures.contains(&call));
        assert_eq!(released.moves_queue, self.reference.count(|kind| kind == Kind::Request) > 0);
        self.wake(released.waker);
    }

    fn expected_progress(&self, call: usize) -> Progress<usize> {
        match self.kinds[call] {
            _ if self.reference.invited == Some(call) => Progress::Invited(call),
            _ if !self.ring.written.contains(&call) => Progress::Queued,
            _ if self.reference.in_flight.contains(&call) => Progress::InFlight,
            Kind::Request => Progress::Answered(call),
            _ => Progress::Sent,
        }
    }

    fn poll(&mut self, call: usize) {
        let (progress, _) = self.calls.progress(self.tags[call]);
        assert_eq!(progress, self.expected_progress(call));
        match progress {
            Progress::Queued | Progress::InFlight => {
                self.calls.sleep(self.tags[call], call, Sleeper::Reliant);
                return self.asleep.push(call);
            }
            Progress::Invited(_) => {
                self.reference.remove(call);
                self.given_back.push(call);
            }
            _ => {}
        }
        self.end_future(call);
    }

    fn cancel(&mut self, call: usize) {
        let tag = self.tags[call];
        let (packet, _) = self.calls.withdraw(tag);
        assert_eq!(packet, Some(call).filter(|_| !self.ring.written.contains(&call)));
        self.reference.remove(call);
        self.given_back.extend(packet);
        if packet.is_none() && self.kinds[call] == Kind::Request && self.calls.progress(tag).0 == Progress::InFlight {
            self.calls.orphan(tag);
        }
        self.end_future(call);
    }

    fn compare(&self) {
        assert_eq!(self.ring, self.reference.ring);
        assert_eq!(self.calls.in_flight(), self.reference.in_flight.len());
        assert!(self.calls.in_flight() <= LIMIT);
        assert_eq!(self.calls.has_queued(), !self.reference.queue.is_empty());
        for &call in &self.asleep {
            assert!(matches!(self.expected_progress(call), Progress::Queued | Progress::InFlight), "{call} sleeps on");
        }
    }
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        6 => prop::sample::select(&[Kind::Request, Kind::OneWay, Kind::Post, Kind::Urgent][..]).prop_map(Event::Make),
        2 => (1..5usize).prop_map(Event::FreeRoom),
        1 => prop::bool::weighted(0.3).prop_map(Event::Hold),
        2 => any::<usize>().prop_map(Event::Answer),
        3 => any::<usize>().prop_map(Event::Poll),
        1 => any::<usize>().prop_map(Event::Cancel),
    ]
}

proptest! {
    #![proptest_config(Config { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn calls_go_out_in_order_exactly_once_and_within_their_bounds(events in prop::collection::vec(event(), 0..120)) {
        let mut world = World::new();
        for event in events {
            world.play(event);
        }
        world.play(Event::Hold(false));
        world.play(Event::FreeRoom(world.kinds.len()));
        for _ in 0..2 * world.kinds.len() {
            world.play(Event::Answer(0));
            world.play(Event::Poll(0));
        }
        prop_assert!(world.calls.is_idle() && !world.calls.has_queued() && !world.calls.needs_reading());

        let World { ring, kinds, given_back, .. } = world;
        for is_urgent in [false, true] {
            prop_assert!(ring.written.iter().filter(|&&call| (kinds[call] == Kind::Urgent) == is_urgent).is_sorted());
        }
        let mut ended = [ring.written, given_back].concat();
        ended.sort();
        prop_assert_eq!(ended, Vec::from_iter(0..kinds.len()));
    }
}
