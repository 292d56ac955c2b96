//! The metalanguages that several models share.

use udi_channels::{Config, End, Wire, metalanguage};

pub use self::duplex::*;

/// Rings that hold four small calls, or two with [`PADDING`].
pub const TINY: Config = Config::new().capacity(256);
pub const PADDING: &[u8] = &[0; 40];

#[metalanguage]
pub trait Log {
    fn note(number: u8);
    fn padded(number: u8, padding: &[u8]);
    /// Answers with the number.
    fn ask(number: u8) -> u8;
}

#[derive(Default)]
pub struct Notes(pub Vec<u8>);

impl LogHandler for Notes {
    fn note(&mut self, number: u8) {
        self.0.push(number);
    }

    fn padded(&mut self, number: u8, _padding: &[u8]) {
        self.0.push(number);
    }

    fn ask(&mut self, number: u8) -> u8 {
        self.0.push(number);
        number
    }
}

pub fn handle(call: LogCall<'_>) -> u8 {
    match call {
        LogCall::Note { number } | LogCall::Padded { number, .. } => number,
        LogCall::Ask { number, reply } => {
            reply.send(number);
            number
        }
    }
}

/// Waits for a call, answers it if it is a request, and gives its number.
pub fn serve_one(server: &mut End<LogServer>) -> u8 {
    server.recv(handle).wait().unwrap()
}

/// Waits for a request and refuses it. Unlike an answer, a refusal always takes the ring.
pub fn refuse_one(server: &mut End<LogServer>) {
    server.recv(|_| ()).wait().unwrap();
}

/// Fills a [`TINY`] ring with the calls 1 and 2.
pub fn fill(client: &End<Log>) {
    client.padded(1, PADDING).try_send().unwrap();
    client.padded(2, PADDING).try_send().unwrap();
    assert!(client.note(0).try_send().is_err());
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
        fn news_ind(cb: Cb, number: u8);
        fn query_ack(cb: Cb);
    }

    #[ops(2, peer = Listener, external)]
    pub trait Source {
        #[op(completion = query_ack)]
        fn query_req(cb: Cb);
    }
}

pub fn news(ListenerCall::NewsInd { number, .. }: ListenerCall) -> u8 {
    number
}

pub fn answer_query(source: &mut End<Source>) {
    source.recv(|SourceCall::QueryReq { cb, reply }| reply.query_ack(cb)).wait().unwrap();
}
