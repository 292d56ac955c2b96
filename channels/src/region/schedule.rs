//! Whose turn it is in a region.
//!
//! The region works in *rounds*: first the tasks that have been woken, then the events of channels
//! that have ended, then a batch for each *hot* end. A round may span several turns, each of which
//! is one poll and is bounded in time, so nothing starves however slow the handlers are.
//!
//! An end that runs out of calls is armed and stops being hot, so idle ends cost nothing; its
//! [`EndHost`] brings it back. But one whose calls come from another thread stays hot for a while,
//! and is spun on when there is nothing else to do, since waking costs both threads far more.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Poll, Waker};

use slab::Slab;

use super::anchor::{self, Anchored, Batch, Progress};
use super::caution::{Pace, Probation};
use super::context::Event;
use super::direct::{EndHost, Visit};
use super::homes::Homes;
use super::local::{Command, Local};
use super::supervise::contain;
use super::tasks::{Finished, Origin, Tasks};
use crate::config::Wait;
use crate::endpoint::{ChannelId, Direct, Inside, Manner, Nesting, Reading};
use crate::error::Error;
use crate::runtime::spin::{Spin, Spinner, Verdict, Waiter};
use crate::runtime::turn::TurnClock;
use crate::runtime::waiters::Ticket;
use crate::runtime::{blocking_calls, is_own};
use crate::sys::BRIEF_SPIN;

/// How many rounds an end may sit out, while others work, before it is armed.
const IDLE_ROUNDS: u32 = 32;

/// What has been woken.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Key {
    End(usize),
    Task(usize),
    Commands,
    /// Somebody outside has let go of the driver, or the region's last stream has ended.
    Other,
}

/// One step of a round.
#[derive(Clone, Copy)]
enum Job {
    Task(usize),
    End(usize),
}

/// Where an end is in its life here.
enum Phase {
    /// Its handler has yet to hear [`Event::Bound`].
    New,
    Hot,
    Armed,
    /// Its closed event waits a round, so that tasks first get their requests back.
    Ended(Box<Error>),
}

struct Served<D> {
    end: Box<dyn Anchored<D>>,
    host: Arc<EndHost<D>>,
    /// The same, for a reactor that watches the doorbell of another process.
    waker: Waker,
    phase: Phase,
    /// How many rounds in a row it has had no work.
    idle_rounds: u32,
    /// How many of its async handlers are running.
    running: usize,
    probation: Probation,
    /// A drain's place among those who wait for its queue to empty.
    ticket: Ticket,
}

/// Whether the region can leave the thread that polls it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Placement {
    /// For all it knows, it can.
    Free,
    /// It is on a pool of several threads, where even an async handler may block while the others go on.
    Pooled,
    /// One of our threads runs it, and no other.
    Bound,
    /// Its waker has no data, so no executor could tell that it is the one to run.
    ByHand,
}

/// How far a region has come with finishing what is in flight.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Drain {
    Unasked,
    /// The tasks that await it may not be in the round that is under way, so it does not end with that.
    Announced,
    Awaited,
}

/// How a region is to run.
pub(super) struct Settings {
    pub(super) spinner: Spinner,
    pub(super) takes_direct: bool,
    pub(super) is_kept: bool,
    pub(super) manner: Manner,
    /// How many threads its pool has, if it is on one.
    pub(super) workers: Option<usize>,
}

/// What a direct call uses comes first, beside the role's word.
#[repr(C)]
pub(super) struct Core<D> {
    pace: Pace,
    placement: Placement,
    ends: Slab<Served<D>>,
    pub(super) settings: Settings,
    tasks: Tasks,
    /// What is left of this round.
    round: VecDeque<Job>,
    /// The tasks and ends of the next one.
    woken: Vec<usize>,
    hot: Vec<usize>,
    /// Whether this round has found any work.
    has_worked: bool,
    /// Why it has been told to end.
    pub(super) stop: Option<Error>,
    drain: Drain,
    spin: Spin,
    clock: TurnClock,
    keys: Vec<Key>,
    commands: Vec<Command<D>>,
    pub(super) death: Option<Error>,
}

/// Why a round has stopped.
enum Break {
    Finished,
    OutOfTime,
    DriverBusy,
}

impl<D: Send + 'static> Core<D> {
    pub(super) fn new() -> Self {
        let spinner = Spinner::new(Wait::default());
        Self {
            pace: Pace::default(),
            placement: Placement::Free,
            ends: Slab::new(),
            settings: Settings {
                spinner,
                takes_direct: true,
                is_kept: false,
                manner: Manner::default(),
                workers: None,
            },
            tasks: Tasks::default(),
            round: VecDeque::new(),
            woken: Vec::new(),
            hot: Vec::new(),
            has_worked: false,
            stop: None,
            drain: Drain::Unasked,
            spin: Spin::Unstarted,
            clock: TurnClock::start(),
            keys: Vec::new(),
            commands: Vec::new(),
            death: None,
        }
    }

    /// The direct calls that this region may make.
    pub(super) fn direct_calls(&self) -> Direct {
        match self.placement {
            Placement::Bound | Placement::ByHand => Direct::Any,
            Placement::Free => Direct::Async,
            Placement::Pooled => Direct::None,
        }
    }

    pub(super) fn is_polled_by_hand(&self) -> bool {
        self.placement == Placement::ByHand
    }

    /// The end of `host`, if its handlers may be called from outside a turn.
    #[inline]
    pub(super) fn visit(&mut self, host: &EndHost<D>) -> Option<Visit<'_, D>> {
        // The key may have passed to another end.
        let served = self.ends.get_mut(host.key()).filter(|served| std::ptr::eq(&*served.host, host))?;
        let is_open = self.settings.takes_direct && matches!(served.phase, Phase::Hot | Phase::Armed);
        let Served { end, running, probation, .. } = served;
        is_open.then_some(Visit { end: &mut **end, running, tasks: &mut self.tasks, pace: &mut self.pace, probation })
    }

    /// Runs rounds until there is nothing to do or it is time to yield. Is ready at the region's end.
    pub(super) fn turn(&mut self, region: &Local<D>, waker: &Waker) -> Poll<()> {
        region.0.homes.visit(waker);
        self.placement = match self.settings.workers {
            Some(1) => Placement::Bound,
            Some(_) => Placement::Pooled,
            None if waker.data().is_null() => Placement::ByHand,
            None if is_own(waker) => Placement::Bound,
            None => Placement::Free,
        };
        let _nesting = Nesting::enter(Inside::Handler, self.direct_calls());
        self.clock = TurnClock::start();
        let ready = region.ready();
        loop {
            if ready.has_keys() {
                self.collect(region);
            }
            let is_idle = self.ends.is_empty() && self.tasks.is_empty() && !self.settings.is_kept;
            if self.stop.is_some() || is_idle && region.retire_if_idle() {
                return Poll::Ready(());
            }
            let verdict = match self.run_round(region, waker) {
                Break::OutOfTime => Verdict::Yield,
                Break::DriverBusy => Verdict::Sleep,
                Break::Finished if self.drain == Drain::Announced => {
                    self.drain = Drain::Awaited;
                    Verdict::Ready
                }
                Break::Finished if self.drain == Drain::Awaited && self.finish_draining(region) => {
                    return Poll::Ready(());
                }
                Break::Finished => self.after_round(region, waker),
            };
            match verdict {
                Verdict::Ready => {}
                Verdict::Yield => break,
                Verdict::Sleep if ready.sleep(waker) => return Poll::Pending,
                Verdict::Sleep => {
                    self.collect(region);
                    self.clock.tick();
                }
            }
        }
        self.clock.wake_for_next(waker);
        Poll::Pending
    }

    /// Closes every channel if nothing is in flight, and says whether it has. They all stay open until
    /// then, since the handlers of one may need another.
    #[cold]
    fn finish_draining(&mut self, region: &Local<D>) -> bool {
        let is_settled = |(_, served): (usize, &mut Served<D>)| {
            let endpoint = served.end.endpoint();
            let has_no_calls = |reading: Reading<'_>| !anchor::has_work(&reading, 0);
            matches!(served.phase, Phase::Hot | Phase::Armed)
                && !endpoint.owes_answers()
                && endpoint.read().is_some_and(has_no_calls)
                && endpoint.has_handed_all_over(&mut served.ticket, &served.waker)
        };
        if self.tasks.has_handlers() || !self.ends.iter_mut().all(is_settled) {
            return false;
        }
        // An answer is owed until it has been sent, so any stream in it has its token by now.
        if !region.0.streams.have_ended() || !region.retire_if_idle() {
            return false;
        }
        for (_, served) in &self.ends {
            served.end.endpoint().close_as_unavailable("it has shut down");
        }
        true
    }

    /// Decides whether to go on, yield or sleep. Before a sleep, every end is armed.
    #[inline]
    fn after_round(&mut self, region: &Local<D>, waker: &Waker) -> Verdict {
        let has_worked = std::mem::take(&mut self.has_worked);
        if has_worked {
            self.settings.spinner.finish(&mut self.spin);
        }
        if self.tasks.take_yielded() {
            return Verdict::Yield;
        }
        let is_done = self.ends.is_empty() && self.tasks.is_empty() && !self.settings.is_kept;
        if is_done || !self.woken.is_empty() || region.ready().has_keys() {
            return Verdict::Ready;
        }
        if self.hot.is_empty() {
            return Verdict::Sleep;
        }
        if has_worked {
            return Verdict::Ready;
        }
        match self.spin(region, waker) {
            Verdict::Sleep => {
                self.spin = Spin::Unstarted;
                self.hot.retain(|&key| !self.ends[key].arm(waker));
                if self.hot.is_empty() { Verdict::Sleep } else { Verdict::Ready }
            }
            verdict => verdict,
        }
    }

    #[inline]
    fn spin(&mut self, region: &Local<D>, waker: &Waker) -> Verdict {
        let Self { ends, hot, settings, spin, .. } = self;
        let waiter = Waiter::task(waker);
        if hot.len() == 1 {
            // Its batch has done the spinning in place.
            return settings.spinner.look_later(spin, waiter);
        }
        let has_work = |&key: &usize| {
            let Served { end, running, .. } = &ends[key];
            end.endpoint().read().is_some_and(|reading| anchor::has_work(&reading, *running))
        };
        // Looking at an end takes about as long as a pause, and the spin as a whole must stay brief.
        let pauses = BRIEF_SPIN.min(hot.len() as u32);
        settings.spinner.spin(spin, waiter, pauses, || region.ready().has_keys() || hot.iter().any(has_work))
    }

    /// Sorts what has been woken into the next round.
    fn collect(&mut self, region: &Local<D>) {
        let mut keys = std::mem::take(&mut self.keys);
        region.ready().collect(&mut keys);
        for key in keys.drain(..) {
            match key {
                Key::Task(key) => {
                    self.tasks.note_woken(key);
                    self.woken.push(key);
                }
                Key::End(key) => self.warm(key),
                Key::Commands => self.obey(region),
                Key::Other => {}
            }
        }
        self.keys = keys;
    }

    fn obey(&mut self, region: &Local<D>) {
        region.collect(&mut self.commands);
        self.tasks.survive_panics = self.settings.manner.survives_panics;
        for command in self.commands.drain(..) {
            match command {
                Command::Anchor(end, host) => {
                    end.endpoint().set_manner(self.settings.manner);
                    if self.drain != Drain::Unasked {
                        end.endpoint().start_draining();
                    }
                    let place = self.ends.vacant_entry();
                    host.set_key(place.key());
                    host.is_queued.reset();
                    self.hot.push(place.key());
                    place.insert(Served::new(end, host));
                }
                Command::Spawn(task) => self.woken.push(self.tasks.insert(task, None, region.ready())),
                Command::Drain => {
                    self.drain = Drain::Announced;
                    for (key, served) in &mut self.ends {
                        served.end.endpoint().start_draining();
                        // Its ring has to be found empty once, which is how later requests are told apart.
                        if let Phase::Armed = served.phase {
                            served.phase = Phase::Hot;
                            self.hot.push(key);
                        }
                    }
                }
                Command::Stop(cause) => _ = self.stop.get_or_insert(cause),
            }
        }
    }

    fn warm(&mut self, key: usize) {
        let Some(served) = self.ends.get_mut(key) else { return };
        served.host.is_queued.reset();
        if let Phase::Armed = served.phase {
            served.phase = Phase::Hot;
            served.idle_rounds = 0;
            self.hot.push(key);
        }
    }

    #[inline]
    fn run_round(&mut self, region: &Local<D>, waker: &Waker) -> Break {
        if self.round.is_empty() {
            for key in self.woken.drain(..) {
                self.round.push_back(Job::Task(key));
            }
            for key in self.hot.drain(..) {
                self.round.push_back(Job::End(key));
            }
        }
        while let Some(&job) = self.round.front() {
            if self.clock.is_over() {
                return Break::OutOfTime;
            }
            match job {
                Job::Task(key) => self.run_task(key, waker),
                Job::End(key) if self.run_end(key, region, waker) => {}
                Job::End(_) => return Break::DriverBusy,
            }
            self.round.pop_front();
        }
        Break::Finished
    }

    fn run_task(&mut self, key: usize, waker: &Waker) {
        self.has_worked = true;
        let finished = self.tasks.poll(key, waker);
        self.clock.tick();
        let Some(Finished(Some(origin))) = finished else { return };
        let Some(served) = self.ends.get_mut(origin.key).filter(|served| served.end.endpoint().id == origin.id) else {
            return;
        };
        let was_paused = anchor::is_paused(served.end.endpoint(), served.running);
        served.running -= 1;
        if was_paused {
            self.warm(origin.key); // weaken: resume
        }
    }

    /// Gives an end its batch or its event. Says false if that has to wait for the driver.
    #[inline]
    fn run_end(&mut self, key: usize, region: &Local<D>, waker: &Waker) -> bool {
        let served = &mut self.ends[key];
        if !matches!(served.phase, Phase::Hot) {
            return self.deliver_event(key, region);
        }
        let homes = &region.0.homes;
        let endpoint = served.end.endpoint();
        served.announce(homes, &self.settings);
        let spinner = &self.settings.spinner;
        let is_worth_watching = spinner.ever_spins() && endpoint.is_sender_elsewhere(|thread| homes.includes(thread));
        let arms = spinner.sleeps() && !is_worth_watching || served.idle_rounds >= IDLE_ROUNDS;
        let is_alone =
            self.round.len() == 1 && self.hot.is_empty() && self.woken.is_empty() && !self.tasks.has_yielded();
        let lingers = Some(spinner).filter(|_| is_alone && !arms);
        let origin = Origin { key, id: endpoint.id };
        let running = &mut served.running;
        let batch = Batch {
            region,
            tasks: &mut self.tasks,
            clock: &mut self.clock,
            waker,
            end_waker: &served.waker,
            origin,
            running,
            arms,
            spinner: lingers,
        };
        let blocking_before = blocking_calls();
        let progress = served.end.run(batch);
        served.probation.note_blocking_since(blocking_before);
        match progress {
            Progress::Worked => {
                self.has_worked = true;
                served.idle_rounds = 0;
            }
            // Rounds in which the region only spins do not count.
            Progress::Idle => served.idle_rounds += u32::from(self.spin == Spin::Unstarted),
            Progress::Armed => {
                served.phase = Phase::Armed;
                return true;
            }
            Progress::DriverBusy => return false,
            Progress::Ended(cause) => {
                self.has_worked = true;
                served.phase = Phase::Ended(cause);
            }
        }
        self.hot.push(key);
        true
    }

    /// Tells the handler of an end that is new or has ended. Says false if that has to wait for the driver.
    #[cold]
    fn deliver_event(&mut self, key: usize, region: &Local<D>) -> bool {
        let Some(mut guard) = region.driver_for_turn() else { return false };
        let Some(driver) = guard.as_mut() else { return true };
        let served = &mut self.ends[key];
        self.has_worked = true;
        if let Phase::Ended(cause) = &served.phase {
            // As in UDI, an end that closed first hears nothing.
            let has_lost_peer = !served.end.endpoint().has_hung_up();
            if has_lost_peer {
                served.end.event(driver, region, Event::Closed((**cause).clone()));
            }
            served.end.endpoint().close_with(Error::Closed);
            // Its context may reach for the driver as it is dropped.
            drop(guard);
            if has_lost_peer && served.running > 0 {
                // Their callers have gone, and can no longer abort them.
                self.tasks.cancel_all(ChannelId(served.end.endpoint().id));
            }
            contain(self.tasks.survive_panics, &mut || drop(self.ends.remove(key)));
        } else {
            served.end.event(driver, region, Event::Bound);
            served.announce(&region.0.homes, &self.settings);
            served.phase = Phase::Hot;
            self.hot.push(key);
        }
        // Whoever polls a new region by hand expects it to get as far as a call, however cold the caches are.
        if self.round.len() > 1 {
            self.clock.tick();
        }
        true
    }

    /// Closes every channel with `cause`, and gives all that is left to be dropped.
    pub(super) fn dismantle(&mut self, cause: &Error) -> impl Sized + use<D> {
        self.death = Some(cause.clone());
        let ends = std::mem::take(&mut self.ends);
        for (_, served) in &ends {
            served.end.endpoint().close_with(cause.clone());
        }
        (ends, std::mem::take(&mut self.tasks))
    }
}

impl<D: Send + 'static> Served<D> {
    fn new(end: Box<dyn Anchored<D>>, host: Arc<EndHost<D>>) -> Self {
        let waker = host.clone().into();
        let probation = Probation::new(end.endpoint());
        // It counts as long idle, so a crowd of new ends is armed after one look.
        Self {
            end,
            host,
            waker,
            phase: Phase::New,
            idle_rounds: IDLE_ROUNDS,
            running: 0,
            probation,
            ticket: Ticket::default(),
        }
    }

    /// Tells the peer where the region runs.
    #[inline]
    fn announce(&self, homes: &Homes, settings: &Settings) {
        let needs = if self.end.is_async() { Direct::Async } else { Direct::Any };
        self.end.endpoint().announce_reader(homes.hint(), settings.takes_direct.then_some(needs));
    }

    /// Arms the end. Says whether it is still idle after that, and so is hot no longer.
    #[inline(never)]
    fn arm(&mut self, waker: &Waker) -> bool {
        // An end that was anchored in the middle of the round has yet to get its event.
        let reading = self.end.endpoint().read().filter(|_| matches!(self.phase, Phase::Hot));
        let is_idle = reading.is_some_and(|mut reading| anchor::arm(&mut reading, waker, &self.waker, self.running));
        if is_idle {
            self.phase = Phase::Armed;
        }
        is_idle
    }
}
