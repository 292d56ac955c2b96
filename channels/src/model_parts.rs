//! The private protocols, in a form that the loom models can drive. Not for users.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::time::Duration;

use crate::buf::{Allowance, Budget, Buf, Fit, Share};
use crate::config::Config;
use crate::endpoint::{
    EndpointRef, Export, Handle, Handles, Import, Imported, LooseEnd, Monitor, Rings, Transport, Unexported,
};
use crate::error::Error;
use crate::forward::Forwarder;
use crate::region::{DriverCell, Key, idle};
use crate::ring::{self, Consumer, Doorbell, LINE, Priority, Producer, Reservation, returns};
use crate::runtime::ready::ReadyQueue;
use crate::sys::{self, memory::Atom, memory::Memory};
use crate::typed::{End, OpsVector, schema_of};

/// Who waits on a signal. The mutex is not loom's, so that it orders nothing for the model.
#[derive(Default)]
struct Sleeper(Mutex<Option<Waker>>);

impl Sleeper {
    fn set(&self, waker: &Waker) {
        *self.0.lock().expect("nothing panics under it") = Some(waker.clone());
    }

    fn wake(&self) {
        let waker = self.0.lock().expect("nothing panics under it").take();
        sys::wake(waker);
    }
}

impl Doorbell for Sleeper {
    fn ring(&self) {
        self.wake();
    }

    fn ring_watchers(&self) {
        self.wake();
    }
}

#[derive(Default)]
struct Sleepers {
    for_frames: Sleeper,
    for_room: Sleeper,
}

/// The writing side of a bare ring.
pub struct Writer(Producer<()>, Arc<Sleepers>);
/// The reading side.
pub struct Reader(Consumer<()>, Arc<Sleepers>);
/// A slot that is read while the reader goes on.
pub struct Loan(ring::Loan);

/// A bare ring whose cursors start at `position`. Its first segment has 256 bytes.
pub fn ring(capacity: usize, position: u64) -> (Writer, Reader) {
    let (producer, consumer) = ring::on_heap_at(capacity, 256, position).expect("out of memory");
    let sleepers = Arc::<Sleepers>::default();
    (Writer(producer, sleepers.clone()), Reader(consumer, sleepers))
}

impl Writer {
    /// Sends a frame of `len` bytes, all `byte` after the first word, if there is room.
    pub fn push(&mut self, len: usize, byte: u8) -> bool {
        let Self(producer, sleepers) = self;
        let fill = |mut slot: Reservation<'_, ()>| {
            slot.body().fill(byte);
            slot.commit([0, 0]);
        };
        let is_sent = producer.reserve_fast(len, 0).map(fill).is_some()
            || producer.reserve(len, 0, Priority::Work).map(fill).is_ok();
        let frames = &producer.ring().frames;
        if is_sent && !frames.is_polled() && frames.notify() {
            sleepers.for_frames.wake();
        }
        is_sent
    }

    /// Whether the slot at `position` has been freed, and with it the buffers that it names in an area.
    pub fn has_passed(&self, position: u64) -> bool {
        self.0.ring().has_passed(position)
    }

    /// Has `waker` woken when room is freed.
    pub fn arm(&self, waker: &Waker) {
        self.1.for_room.set(waker);
        self.0.ring().room.arm();
    }
}

impl Reader {
    /// The next frame, after its first word.
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        let Self(consumer, sleepers) = self;
        let fast = consumer.pop_fast::<false, _>(&mut Vec::new(), |frame| Some(frame[8..].to_vec()));
        let body = match fast.map(|(_slot, body)| body) {
            Some(body) => body,
            None => consumer.pop(&mut Vec::new()).expect("the ring is broken")?.frame()[8..].to_vec(),
        };
        if consumer.ring().room.notify() {
            sleepers.for_room.wake();
        }
        Some(body)
    }

    /// The next slot, on loan.
    pub fn lend(&mut self) -> Option<Loan> {
        self.0.pop(&mut Vec::new()).expect("the ring is broken")?.lend().ok().map(Loan)
    }

    /// Frees the slot that was lent, if that has been dropped. Says whether it did.
    pub fn collect_loan(&mut self) -> bool {
        self.0.collect_loan()
    }

    /// Has `waker` woken at the next frame.
    pub fn arm(&self, waker: &Waker) {
        self.1.for_frames.set(waker);
        self.0.ring().frames.arm();
    }

    /// Lets the writer skip its fence, as a reader does that has been busy for a while.
    pub fn start_polling(&self) {
        self.0.ring().frames.consider_polling();
    }
}

impl Loan {
    /// The frame, after its first word.
    pub fn body(&self) -> &[u8] {
        &self.0.frame()[8..]
    }
}

/// A lock that is biased to a thread after `streak` entries in a row.
pub struct Lock<T>(sys::Lock<T>);

impl<T> Lock<T> {
    /// Makes one.
    pub fn new(value: T, streak: u32) -> Self {
        Self(sys::Lock::with_streak(value, streak))
    }

    /// Runs `code` under the lock.
    pub fn with<R>(&self, code: impl FnOnce(&mut T) -> R) -> R {
        code(&mut self.0.lock())
    }
}

/// Likewise a role.
pub struct Role<T>(sys::Role<T>);

impl<T> Role<T> {
    /// Makes one.
    pub fn new(value: T, streak: u32) -> Self {
        Self(sys::Role::with_streak(value, streak))
    }

    /// Has `work` done, by this thread or by the one that has the role.
    pub fn delegate(&self, mut work: impl FnMut(&mut T)) {
        self.0.delegate(|mut guard| work(&mut guard));
    }

    /// Runs `code` if the role is free, and then any `work` that was left to it.
    pub fn try_with<R>(&self, code: impl FnOnce(&mut T) -> R, mut work: impl FnMut(&mut T)) -> Option<R> {
        let output = code(&mut *self.0.try_take()?);
        self.0.serve(|mut guard| work(&mut guard));
        Some(output)
    }
}

/// A driver, as its region and other threads share it.
pub struct Driver(DriverCell<()>, Arc<ReadyQueue<Key>>);

impl Driver {
    /// Makes one.
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        let ready = ReadyQueue::new();
        Self(DriverCell::new(ready.clone()), ready)
    }

    /// Takes it and lets go, as `Local::with` does.
    pub fn use_from_outside(&self) {
        drop(self.0.enter());
    }

    /// The same as its region does, which sleeps if it cannot.
    pub fn use_for_a_batch(&self, waker: &Waker) -> Poll<()> {
        while self.0.enter_or_be_woken().is_none() {
            if self.1.sleep(waker) {
                return Poll::Pending;
            }
            self.1.collect(&mut Vec::new());
        }
        Poll::Ready(())
    }
}

/// The set in which leases are handed back.
pub struct Returns(returns::Returns, Arc<Sleeper>);

impl Returns {
    /// An empty one, for 64 leases.
    #[allow(unsafe_code, clippy::new_without_default)]
    pub fn new() -> Self {
        let memory = Arc::new(Memory::heap(16, 8).expect("out of memory"));
        // SAFETY: the memory is new, and the two words are apart.
        let (word, signal) = unsafe { (Atom::new(&memory, 0), Atom::new(&memory, 8)) };
        let lender = Arc::<Sleeper>::default();
        Self(returns::Returns::new(vec![word], signal, lender.clone()), lender)
    }

    /// Hands one back.
    pub fn give(&self, lease: usize) {
        self.0.give(lease);
    }

    /// Has `waker` woken at the next one, and takes those so far.
    pub fn collect(&self, waker: &Waker, found: impl FnMut(usize)) {
        self.1.set(waker);
        self.0.signal.arm();
        self.0.collect(found);
    }
}

/// A receiver's budget, and the sender's view of it through a bare ring.
pub struct Ledger(Arc<Budget>, Share);

impl Ledger {
    /// For `limit` bytes.
    #[allow(unsafe_code)]
    pub fn new(limit: usize, writer: &Writer) -> Self {
        let memory = Arc::new(Memory::heap(8, 8).expect("out of memory"));
        // SAFETY: the memory is new.
        let gauge: Atom<sys::AtomicU32> = unsafe { Atom::new(&memory, 0) };
        let budget = Budget::new(limit);
        budget.show_in(gauge.clone());
        let share = Allowance::new(budget.told_limit(), gauge).share(writer.0.ring().clone());
        Self(budget, share)
    }

    /// Notes that the slot at `position` has a buffer of `len` bytes.
    pub fn note_sent(&self, position: u64, len: usize) {
        self.1.note_sent(position, len);
    }

    /// Whether the sender sees room for `len` more bytes.
    pub fn fits(&self, len: usize) -> bool {
        self.1.fit(len) == Fit::Yes
    }

    /// Makes a buffer of `len` bytes that counts against the budget.
    pub fn import(&self, len: usize) -> Buf {
        let mut buf = Buf::zeroed(len);
        self.0.charge(&mut buf);
        buf
    }
}

/// How the threads of `Workers` sleep.
pub struct Idle(idle::Idle);

impl Idle {
    /// For this many workers.
    pub fn new(workers: usize) -> Self {
        Self(idle::Idle::new(workers))
    }

    /// Puts the worker `index` to sleep, unless it `has_work`.
    pub fn sleep(&self, index: usize, has_work: impl FnOnce() -> bool) {
        self.0.sleep(index, has_work);
    }

    /// Wakes a worker, after work has been added.
    pub fn wake_one(&self) {
        self.0.wake_one();
    }
}

/// The end through which a link feeds a stream.
pub struct Feeder(Forwarder);

impl Feeder {
    /// Makes the peer of `end` the stream's receiver.
    pub fn new<V: OpsVector>(end: End<V>) -> Self {
        let end = LooseEnd::from(end);
        end.endpoint().peer().expect("both ends are in this process").mark_as_stream();
        Self(Forwarder::new(end, false).expect("the end is open"))
    }

    /// Whether the receiver has caught up. If not, `waker` is woken when it has.
    pub fn is_all_read(&self, waker: &Waker) -> bool {
        self.0.endpoint().is_read_to_within(0, waker)
    }
}

/// A doorbell that wakes a waker each time.
struct Bell(Waker);

impl Doorbell for Bell {
    fn ring(&self) {
        self.0.wake_by_ref();
    }

    fn ring_watchers(&self) {
        unreachable!("this transport lets no thread watch");
    }
}

/// What a model's transport runs short of, once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Short {
    /// What it takes to send a handle.
    ToExport,
    /// What it takes to receive one.
    ToImport,
    /// Room in the receiver's budget, for this many looks.
    OfBudget(u8),
}

/// Carries the handles of one direction. As with [`Sleeper`], its mutexes order nothing for the model.
struct Carrier {
    handles: Mutex<VecDeque<Handle>>,
    short: Mutex<Option<Short>>,
}

impl Carrier {
    fn runs_short(&self, of: Short) -> bool {
        self.short.lock().expect("nothing panics under it").take_if(|short| *short == of).is_some()
    }
}

impl Transport for Carrier {
    fn is_congested(&self, _buffer_bytes: usize, _is_drained: &dyn Fn() -> bool) -> bool {
        false
    }

    fn holds_back(&self, _buffer_bytes: usize) -> Option<Duration> {
        let mut short = self.short.lock().expect("nothing panics under it");
        let Some(Short::OfBudget(looks)) = &mut *short else { return None };
        *looks = looks.checked_sub(1)?;
        Some(Duration::ZERO)
    }

    fn check(&self, _handles: &[Option<Handle>]) -> Result<(), Error> {
        Ok(())
    }

    fn export(&self, handle: Handle, _export: &Export<'_>, _line: &mut [u8; LINE]) -> Result<(), Unexported> {
        if self.runs_short(Short::ToExport) {
            return Err(Unexported::Later(handle, Duration::ZERO));
        }
        self.handles.lock().expect("nothing panics under it").push_back(handle);
        Ok(())
    }

    fn import(&self, lines: &[[u8; LINE]], import: Import, handles: &mut Handles) -> Result<Imported, Error> {
        if import.is_fast || self.runs_short(Short::ToImport) {
            return Ok(Imported::Later(Duration::ZERO));
        }
        handles.extend(self.handles.lock().expect("nothing panics under it").drain(..lines.len()).map(Some));
        Ok(Imported::Whole)
    }

    fn stop_importing(&self) {}

    fn pair(&self, _config: Config) -> Result<(LooseEnd, LooseEnd), Error> {
        Err(Error::Invalid("this transport makes no channels"))
    }

    fn watch(&self, _waker: &Waker) -> bool {
        false
    }

    fn announce_close(&self) {}

    fn hang_up(&self) {}
}

/// A channel whose ends reach each other as those of two processes do. Any doorbell wakes `bell`,
/// and the model must then have each end [`hear`] it.
pub fn remote<V: OpsVector>(config: Config, bell: &Waker, short: Option<Short>) -> (End<V>, End<V::Peer>) {
    let carrier = Arc::new(Carrier { handles: Mutex::default(), short: Mutex::new(short) });
    let ring = || ring::with_doorbell(config.capacity, Arc::new(Bell(bell.clone()))).expect("out of memory");
    let end = |rings, schema| {
        let endpoint = EndpointRef::remote(rings, config, carrier.clone());
        endpoint.meet(schema, None);
        LooseEnd::new(endpoint)
    };
    let (to_second, from_first) = ring();
    let (to_first, from_second) = ring();
    let first = end(Rings { producer: to_second, consumer: from_second }, schema_of::<V>());
    let second = end(Rings { producer: to_first, consumer: from_first }, schema_of::<V::Peer>());
    (End::new(first), End::new(second))
}

/// Does what the background thread does when the doorbell of a [`remote`] end rings.
pub fn hear(end: &Monitor) {
    if let Some(endpoint) = end.endpoint() {
        endpoint.on_doorbell();
    }
}
