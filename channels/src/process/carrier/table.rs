//! The task that both sides of a carrier run: it reads the carrier, and gives streams their turns.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use crate::endpoint::{Endpoint, Frame, LooseEnd, Packet, Token};
use crate::error::Error;
use crate::forward::{Appetite, Forwarder, Outlet, Pumped};
use crate::runtime::ready::{PartWaker, ReadyQueue};
use crate::runtime::{defer, run_inline};
use crate::sys::Lock;
use crate::sys::fork::OnFork;

/// How many streams get a turn before the thread that runs the task gets to go on.
const MOST_TURNS: usize = 64;
/// The key that stands for no stream. Their numbers start at 1.
const ARRIVALS: u32 = 0;

/// One stream's end in this process.
pub(super) struct Carried<S> {
    pub(super) forwarder: Forwarder,
    pub(super) waker: Waker,
    pub(super) state: S,
    part: Arc<PartWaker<u32>>,
    _on_fork: Option<OnFork>,
}

impl<S> Carried<S> {
    fn close(self, cause: Error) {
        let endpoint = self.forwarder.endpoint();
        endpoint.close_with(cause);
        // An idle sender would keep the descriptors of a lane that it has not come to take.
        drop(endpoint.peer().and_then(Endpoint::take_lane));
    }
}

/// What differs between the two sides.
pub(super) trait Side: Send + Sized + 'static {
    /// What it knows of each stream.
    type Stream: Send;

    /// Takes a frame from the carrier. An error ends that, and so all its streams.
    fn receive(table: &mut Table<Self>, frame: Frame<'_>) -> Result<(), Error>;

    /// Sends what is due of a stream. Gives the cause once that has ended.
    fn turn(
        &mut self,
        number: u32,
        stream: &mut Carried<Self::Stream>,
        carrier: &mut Carrier<'_>,
    ) -> Result<Pumped, Error>;

    /// What to tell the other side of a stream that has ended here.
    fn last_frame(number: u32, stream: &mut Carried<Self::Stream>, cause: &Error) -> Packet;
}

/// Streams that the task has yet to take over.
struct Arrivals<S> {
    streams: Vec<(u32, Carried<S>)>,
    /// Frames for the other side that belong to none of them.
    notices: Vec<Packet>,
    /// Whether the `Entrance` has been dropped.
    is_shut: bool,
    /// Why the task has ended.
    cause: Option<Error>,
}

/// The way to a running task. The task ends once this has been dropped and it has no stream left.
pub(super) struct Entrance<S> {
    arrivals: Arc<Lock<Arrivals<S>>>,
    ready: Arc<ReadyQueue<u32>>,
}

pub(super) struct Table<S: Side> {
    pub(super) side: S,
    pub(super) streams: HashMap<u32, Carried<S::Stream>>,
    pub(super) notices: VecDeque<Packet>,
    arrivals: Arc<Lock<Arrivals<S::Stream>>>,
    is_shut: bool,
    ready: Arc<ReadyQueue<u32>>,
    due: VecDeque<u32>,
    /// Those of streams whose last frames wait for room in the carrier. Until then the process must not exit.
    tokens: Vec<Token>,
}

/// The carrier, for a stream that has its turn.
pub(super) struct Carrier<'a> {
    forwarder: &'a mut Forwarder,
    waker: &'a Waker,
}

impl Carrier<'_> {
    pub(super) fn endpoint(&self) -> &Endpoint {
        self.forwarder.endpoint()
    }

    /// If it has none, the task is woken when it has.
    pub(super) fn has_room(&mut self) -> bool {
        self.forwarder.has_room(self.waker)
    }

    pub(super) fn send(&mut self, mut packet: Packet) -> Result<(), Error> {
        let sent = self.forwarder.pass(packet.frame());
        packet.recycle();
        sent
    }
}

impl<S: Send + 'static> Entrance<S> {
    pub(super) fn start(carrier: LooseEnd, side: impl Side<Stream = S>) -> Self {
        let arrivals = Arrivals { streams: Vec::new(), notices: Vec::new(), is_shut: false, cause: None };
        let this = Self { arrivals: Arc::new(Lock::new(arrivals)), ready: ReadyQueue::new() };
        let mut table = Table {
            side,
            streams: HashMap::new(),
            notices: VecDeque::new(),
            arrivals: this.arrivals.clone(),
            is_shut: false,
            ready: this.ready.clone(),
            due: VecDeque::new(),
            tokens: Vec::new(),
        };
        let mut carrier = Forwarder::new(carrier, false);
        run_inline(poll_fn(move |cx| {
            let ran =
                carrier.as_mut().map_err(|error| error.clone()).and_then(|carrier| table.run(carrier, cx.waker()));
            let Err(cause) = ran else { return Poll::Pending };
            if let Ok(carrier) = &carrier {
                carrier.endpoint().close_with(cause.clone());
            }
            table.end(cause);
            Poll::Ready(())
        }));
        this
    }

    pub(super) fn has_ended(&self) -> bool {
        self.arrivals.lock().cause.is_some()
    }

    /// Hands a stream's end over. If the carrier has ended, it is closed with the cause.
    pub(super) fn add(&self, number: u32, forwarder: Forwarder, state: S) {
        let (part, waker) = PartWaker::new(number, &self.ready);
        let on_fork = forwarder.endpoint().peer().map(Endpoint::disown_on_fork);
        let stream = Carried { forwarder, waker, state, part, _on_fork: on_fork };
        let mut arrivals = self.arrivals.lock();
        if let Some(cause) = arrivals.cause.clone() {
            drop(arrivals);
            return stream.forwarder.endpoint().close_with(cause);
        }
        arrivals.streams.push((number, stream));
        drop(arrivals);
        self.ready.push(ARRIVALS);
    }

    /// Has `packet` sent.
    pub(super) fn notify(&self, packet: Packet) {
        let mut arrivals = self.arrivals.lock();
        if arrivals.cause.is_none() {
            arrivals.notices.push(packet);
        }
        drop(arrivals);
        self.ready.push(ARRIVALS);
    }
}

impl<S> Drop for Entrance<S> {
    fn drop(&mut self) {
        self.arrivals.lock().is_shut = true;
        self.ready.push(ARRIVALS);
    }
}

impl<S: Side> Table<S> {
    /// Does what can be done now. Gives the cause once the carrier has ended, or is no longer needed.
    fn run(&mut self, forwarder: &mut Forwarder, waker: &Waker) -> Result<(), Error> {
        /// A peer that reads nothing cannot make more of them wait.
        const MOST_NOTICES: usize = 1 << 16;
        let pumped = forwarder.pump(self, waker)?;
        self.collect();
        let mut carrier = Carrier { forwarder, waker };
        while let Some(notice) = self.notices.pop_front_if(|_| carrier.has_room()) {
            carrier.send(notice)?;
        }
        if self.notices.len() > MOST_NOTICES {
            return Err(Error::Protocol("the peer sends streams and does not read what becomes of them"));
        }
        for _ in 0..MOST_TURNS {
            let Some(number) = self.due.pop_front_if(|_| carrier.has_room()) else { break };
            self.give_turn(number, &mut carrier)?;
        }
        if !self.tokens.is_empty() && carrier.has_room() {
            self.tokens.clear();
        }
        if self.is_shut && self.streams.is_empty() && self.tokens.is_empty() {
            return Err(Error::Closed);
        }
        if pumped == Pumped::Unfinished || !self.due.is_empty() && carrier.has_room() {
            defer(waker.clone());
        } else if !self.ready.sleep(waker) {
            waker.wake_by_ref();
        }
        Ok(())
    }

    fn collect(&mut self) {
        let mut woken = Vec::new();
        self.ready.collect(&mut woken);
        self.admit_arrivals();
        self.due.extend(woken.into_iter().filter(|number| *number != ARRIVALS));
    }

    /// The other side may speak of a stream as soon as it has been added.
    pub(super) fn admit_arrivals(&mut self) {
        let mut arrivals = self.arrivals.lock();
        let streams = std::mem::take(&mut arrivals.streams);
        let notices = std::mem::take(&mut arrivals.notices);
        self.is_shut = arrivals.is_shut;
        drop(arrivals);
        self.notices.extend(notices);
        for (number, stream) in streams {
            self.streams.insert(number, stream);
            self.due.push_back(number);
        }
    }

    /// The stream `number`, unless it has ended.
    pub(super) fn find(&mut self, number: u32) -> Option<&mut Carried<S::Stream>> {
        if !self.streams.contains_key(&number) {
            self.admit_arrivals();
        }
        self.streams.get_mut(&number)
    }

    /// Ends a stream that the other side has ended.
    pub(super) fn remove(&mut self, number: u32, cause: Error) {
        self.admit_arrivals();
        if let Some(stream) = self.streams.remove(&number) {
            stream.close(cause);
        }
        if self.streams.capacity() > 64 + 8 * self.streams.len() {
            self.streams.shrink_to_fit();
        }
    }

    fn give_turn(&mut self, number: u32, carrier: &mut Carrier<'_>) -> Result<(), Error> {
        let Some(stream) = self.streams.get_mut(&number) else { return Ok(()) };
        stream.part.is_queued.reset();
        match self.side.turn(number, stream, carrier) {
            Ok(Pumped::Armed) => {}
            // The flag keeps a wake-up from putting it in line twice.
            Ok(Pumped::Unfinished) if stream.part.is_queued.set() => self.due.push_back(number),
            Ok(Pumped::Unfinished) => {}
            Err(cause) => {
                carrier.send(S::last_frame(number, stream, &cause))?;
                self.tokens.extend(stream.forwarder.endpoint().token());
                self.remove(number, cause);
            }
        }
        Ok(())
    }

    fn end(&mut self, cause: Error) {
        let cause =
            if cause.is_disconnect() { cause } else { Error::terminated(format_args!("its carrier failed: {cause}")) };
        self.arrivals.lock().cause = Some(cause.clone());
        self.admit_arrivals();
        for (_, stream) in self.streams.drain() {
            stream.close(cause.clone());
        }
        self.ready.wake_owner();
    }
}

impl<S: Side> Outlet for Table<S> {
    /// Credit bounds what comes.
    fn appetite(&mut self, _from: &Endpoint) -> Appetite {
        Appetite::Everything
    }

    fn take(&mut self, _from: &Endpoint, frame: Frame<'_>) -> Result<(), Error> {
        S::receive(self, frame)
    }
}
