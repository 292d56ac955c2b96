//! The metalanguages and drivers that many tests share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use udi_channels::{Config, Context, End, Error, OpsVector, Wait, Wire, channel_with, metalanguage};

pub use self::duplex::*;

/// Two calls with this padding fit a ring of the default size, and a third does not.
pub static LARGE: [u8; 30_000] = [7; 30_000];

#[metalanguage]
pub trait Journal {
    fn note(number: u32, padding: &[u8]);
    /// Answers with the number.
    fn ask(number: u32, padding: &[u8]) -> u32;
}

/// Records the number of each call.
#[derive(Default)]
pub struct Recorder {
    pub seen: Vec<u32>,
    /// The length of `seen`, for those who must not wait for the driver.
    pub handled: Arc<AtomicUsize>,
    /// The least time that a handler takes.
    pub pause: Duration,
}

impl Recorder {
    pub fn slow(pause: Duration) -> Self {
        Self { pause, ..Self::default() }
    }
}

impl JournalHandler for Recorder {
    fn note(&mut self, number: u32, _padding: &[u8]) {
        std::thread::sleep(self.pause);
        self.seen.push(number);
        self.handled.fetch_add(1, SeqCst);
    }

    fn ask(&mut self, number: u32, padding: &[u8]) -> u32 {
        self.note(number, padding);
        number
    }
}

/// A channel whose waiters sleep at once, so that a test knows when they rely on a wake-up.
pub fn sleepy<V: OpsVector>(config: Config) -> (End<V>, End<V::Peer>) {
    channel_with(config.wait(Wait::Sleep)).unwrap()
}

/// Sends small calls with the number 0 until the channel is full, and says how many it took.
pub fn fill(client: &End<Journal>) -> usize {
    let mut sent = 0;
    loop {
        match client.note(0, &[]).try_send() {
            Ok(()) => sent += 1,
            Err(Error::Full) => return sent,
            Err(error) => panic!("{error}"),
        }
    }
}

/// Answers a call that was received by hand, and gives its number.
pub fn handle(call: JournalCall<'_>) -> u32 {
    match call {
        JournalCall::Note { number, .. } => number,
        JournalCall::Ask { number, reply, .. } => {
            reply.send(number);
            number
        }
    }
}

/// Handles the calls that have arrived, and gives their numbers.
pub fn drain(server: &mut End<JournalServer>) -> Vec<u32> {
    std::iter::from_fn(|| server.recv(handle).try_recv().unwrap()).collect()
}

#[derive(Wire, Debug)]
#[udi(control_block = 1)]
pub struct Cb;

/// Calls in both directions, so that one end both receives and makes requests.
#[metalanguage]
mod duplex {
    use super::Cb;

    #[ops(1, peer = Source, initiator, external)]
    pub trait Listener {
        fn news_ind(cb: Cb, number: u32);
        fn query_ack(cb: Cb, number: u32);
    }

    #[ops(2, peer = Listener, external)]
    pub trait Source {
        #[op(completion = query_ack)]
        fn query_req(cb: Cb, number: u32);
        fn poke_ind(cb: Cb, number: u32);
    }
}

/// Sends each number back as news. For a request, it does so before it answers.
pub struct Announcer;

impl SourceHandler for Announcer {
    fn query_req(&mut self, cx: &mut Context<Self, Source>, cb: Cb, number: u32, reply: QueryReply) {
        cx.sender().news_ind(Cb, number).post().unwrap();
        reply.query_ack(cb, number);
    }

    fn poke_ind(&mut self, cx: &mut Context<Self, Source>, cb: Cb, number: u32) {
        cx.sender().news_ind(cb, number).post().unwrap();
    }
}

/// The number in a piece of news that was received by hand.
pub fn news(call: ListenerCall) -> u32 {
    let ListenerCall::NewsInd { number, .. } = call;
    number
}

/// Answers a request that was received by hand.
pub fn answer_query(call: SourceCall) {
    let SourceCall::QueryReq { cb, number, reply } = call else { panic!("it is not a request") };
    reply.query_ack(cb, number);
}
