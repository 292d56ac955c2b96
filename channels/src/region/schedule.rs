//! Whose turn it is in a region.
//!
//! Ends that have had calls lately are *hot*, and each round gives every one of them a batch. An
//! end that stays idle is armed and leaves the list, so idle ends cost nothing. Its waker puts it
//! back. Tasks run when they are woken.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use slab::Slab;

use super::anchor::{Anchored, Progress, Quota};
use super::direct::Target;
use super::local::{Boxed, Command, Local};
use crate::sync::mailbox::{Alarm, Key};
use crate::sync::thread_id;
use crate::wait::Patience;
use crate::{Error, Event, RequestId, Wait};

/// How many rounds a region runs before it yields to its executor.
const ROUNDS: usize = 64;
/// A round in which a task yields counts as this many, so that the yield soon reaches the executor.
const YIELD_ROUNDS: usize = 16;
/// How many rounds an end may sit out, while others work, before it is armed.
const IDLE_ROUNDS: u32 = 32;

pub(super) struct Served<D> {
    pub(super) end: Box<dyn Anchored<D>>,
    alarm: Arc<Alarm>,
    waker: Waker,
    is_hot: bool,
    /// The last round in which it had work.
    worked: u32,
}

struct Task {
    future: Boxed,
    alarm: Arc<Alarm>,
    waker: Waker,
    quota: Option<Arc<Quota>>,
    request: Option<RequestId>,
}

pub(super) struct Core<D> {
    pub(super) ends: Slab<Served<D>>,
    hot: Vec<usize>,
    /// Ends whose closed event waits a round, so that tasks first get their requests back.
    closing: Vec<(Box<dyn Anchored<D>>, Error)>,
    tasks: Slab<Task>,
    abortable: HashMap<RequestId, usize>,
    woken: Vec<Key>,
    commands: Vec<Command<D>>,
    round: u32,
    /// Pauses between looks at idle rings.
    pauses: u32,
    is_stopping: bool,
    has_yielded: bool,
    /// The thread that ran the last turn.
    pub(super) home: u64,
    pub(super) death: Option<Error>,
    pub(super) patience: Patience,
    pub(super) takes_direct: bool,
    pub(super) is_kept: bool,
}

impl<D: Send + 'static> Core<D> {
    pub(super) fn new() -> Self {
        Self {
            ends: Slab::new(),
            hot: Vec::new(),
            closing: Vec::new(),
            tasks: Slab::new(),
            abortable: HashMap::new(),
            woken: Vec::new(),
            commands: Vec::new(),
            round: 0,
            pauses: 1,
            is_stopping: false,
            has_yielded: false,
            home: 0,
            death: None,
            patience: Patience::new(Wait::default()),
            takes_direct: true,
            is_kept: false,
        }
    }

    /// Runs rounds until there is nothing to do or it is time to yield. Is ready at the region's end.
    pub(super) fn turn(&mut self, region: &Local<D>, waker: &Waker) -> Poll<()> {
        self.home = if self.takes_direct { thread_id() } else { 0 };
        let mailbox = &*region.0.mailbox;
        let mut rounds = 0;
        while rounds < ROUNDS {
            rounds += if std::mem::take(&mut self.has_yielded) { YIELD_ROUNDS } else { 1 };
            self.round = self.round.wrapping_add(1);
            if mailbox.has_mail() {
                self.read_mail(region);
            }
            if !self.closing.is_empty() {
                self.deliver_closed(region);
            }
            let is_idle = self.ends.is_empty() && self.tasks.is_empty() && !self.is_kept;
            if self.is_stopping || is_idle && region.retire_if_idle() {
                return Poll::Ready(());
            }
            if self.run_hot(region) || mailbox.has_mail() {
                continue;
            }
            if !self.hot.is_empty() {
                if self.spin(region) {
                    continue;
                }
                if !self.patience.sleeps() {
                    break;
                }
                self.cool_all();
            }
            if self.hot.is_empty() && mailbox.sleep(waker) {
                return Poll::Pending;
            }
        }
        waker.wake_by_ref();
        Poll::Pending
    }

    #[inline(always)]
    fn spin(&self, region: &Local<D>) -> bool {
        let mailbox = &*region.0.mailbox;
        let port = |&key: &usize| self.ends[key].end.port();
        if self.hot.iter().all(|key| port(key).is_fed_from_here()) {
            return false;
        }
        if let [only] = &self.hot[..] {
            let Some(rx) = port(only).read() else { return false };
            return self.patience.spin(self.pauses, || rx.is_ready() || mailbox.has_mail() || rx.has_stored());
        }
        let is_ready = |key| port(key).read().is_some_and(|rx| rx.is_ready() || rx.has_stored());
        self.patience.spin(self.pauses, || mailbox.has_mail() || self.hot.iter().any(is_ready))
    }

    #[inline(never)]
    fn read_mail(&mut self, region: &Local<D>) {
        let mut woken = std::mem::take(&mut self.woken);
        if region.0.mailbox.collect(&mut woken) {
            region.collect(&mut self.commands);
            // Those not yet obeyed stay in the core, where a panic's clean-up finds them.
            self.commands.reverse();
            while !self.is_stopping
                && let Some(command) = self.commands.pop()
            {
                self.obey(command, region);
            }
        }
        for key in woken.drain(..) {
            match key {
                Key::Task(key) => self.run_task(key),
                Key::End(key) => self.warm(key),
            }
        }
        self.woken = woken;
    }

    fn obey(&mut self, command: Command<D>, region: &Local<D>) {
        match command {
            Command::Anchor(mut end) => {
                let place = self.ends.vacant_entry();
                let key = place.key();
                let (alarm, waker) = Alarm::new(Key::End(key), &region.0.mailbox);
                end.attach(Target::new(region, key, end.direct_stubs()), &waker);
                // It counts as long idle, so a crowd of new ends is armed after one look.
                let worked = self.round.wrapping_sub(IDLE_ROUNDS);
                let end = &mut place.insert(Served { end, alarm, waker, is_hot: true, worked }).end;
                self.hot.push(key);
                region.with(|driver| end.event(driver, region, Event::Bound));
            }
            Command::Spawn(future, quota, request) => {
                let place = self.tasks.vacant_entry();
                let key = place.key();
                let (alarm, waker) = Alarm::new(Key::Task(key), &region.0.mailbox);
                place.insert(Task { future, alarm, waker, quota, request });
                self.abortable.extend(request.map(|request| (request, key)));
                self.run_task(key);
            }
            Command::Cancel(request) => {
                self.abortable.get(&request).copied().into_iter().for_each(|key| self.end_task(key))
            }
            Command::Stop => self.is_stopping = true,
        }
    }

    fn run_task(&mut self, key: usize) {
        // A waker can outlive its task. At worst that polls the key's next owner once too often.
        let Some(task) = self.tasks.get_mut(key) else { return };
        task.alarm.reset();
        if task.future.as_mut().poll(&mut Context::from_waker(&task.waker)).is_ready() {
            self.end_task(key);
        } else {
            self.has_yielded |= task.alarm.is_posted();
        }
    }

    fn end_task(&mut self, key: usize) {
        let Task { quota, request, .. } = self.tasks.remove(key);
        if let Some(request) = request.filter(|request| self.abortable.get(request) == Some(&key)) {
            self.abortable.remove(&request);
        }
        quota.into_iter().for_each(Quota::release);
    }

    fn warm(&mut self, key: usize) {
        let Some(served) = self.ends.get_mut(key) else { return };
        served.alarm.reset();
        served.worked = self.round;
        if !std::mem::replace(&mut served.is_hot, true) {
            self.hot.push(key);
        }
    }

    /// Gives each hot end a batch. Says whether any had work.
    #[inline(always)]
    fn run_hot(&mut self, region: &Local<D>) -> bool {
        let Some(mut driver) = region.0.driver.lock() else { return false };
        let Some(driver) = driver.as_mut() else { return false };
        let (mut has_worked, mut at) = (false, 0);
        while let Some(&key) = self.hot.get(at) {
            let served = &mut self.ends[key];
            let stays = match served.end.run(driver, region, self.home) {
                Progress::Worked { pauses } => {
                    (has_worked, served.worked, self.pauses) = (true, self.round, pauses);
                    true
                }
                Progress::Idle => self.round.wrapping_sub(served.worked) < IDLE_ROUNDS || !served.cool(),
                Progress::Ended(cause) => {
                    has_worked = true;
                    self.closing.push((self.ends.remove(key).end, *cause));
                    false
                }
            };
            if stays {
                at += 1;
            } else {
                self.hot.swap_remove(at);
            }
        }
        has_worked
    }

    #[cold]
    fn deliver_closed(&mut self, region: &Local<D>) {
        while let Some((end, cause)) = self.closing.last_mut() {
            // As in UDI, an end that closed first hears nothing.
            if !end.port().has_hung_up() {
                region.with(|driver| end.event(driver, region, Event::Closed(cause.clone())));
            }
            end.port().close_with(Error::Closed);
            self.closing.pop();
        }
    }

    fn cool_all(&mut self) {
        self.hot.retain(|&key| !self.ends[key].cool());
    }

    /// Closes every channel with `cause`, and gives all that is left to be dropped.
    pub(super) fn dismantle(&mut self, cause: &Error) -> Box<dyn Any> {
        let old = std::mem::replace(self, Self { death: Some(cause.clone()), ..Self::new() });
        let waiting =
            old.commands.iter().filter_map(|command| if let Command::Anchor(end) = command { Some(end) } else { None });
        let ends = old.ends.iter().map(|(_, served)| &served.end).chain(old.closing.iter().map(|(end, _)| end));
        ends.chain(waiting).for_each(|end| end.port().close_with(cause.clone()));
        Box::new(old)
    }
}

impl<D: 'static> Served<D> {
    /// Arms the end. Says whether it is still idle after that, and so can leave the hot list.
    #[inline(never)]
    fn cool(&mut self) -> bool {
        self.is_hot = !self.end.arm(&self.waker);
        !self.is_hot
    }
}
