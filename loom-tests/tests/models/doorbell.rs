//! Ends that reach each other only through shared memory and a doorbell, as those of two processes do.

use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};

use loom::sync::{Condvar, Mutex};
use udi_channels::model_parts::{Short, hear, remote};
use udi_channels::{Buf, Config, End, Error, Monitor, metalanguage};

use crate::services::{Cb, Log, LogServer, TINY, fill, serve_one};
use crate::{model, spawn};

/// Stands for the kernel, which counts rings until they are read.
#[derive(Default)]
struct Bell {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    has_rung: bool,
    is_stopped: bool,
}

impl Bell {
    fn change(&self, change: fn(&mut State)) {
        change(&mut self.state.lock().unwrap());
        self.changed.notify_one();
    }

    /// Waits for a ring. Says false once the bell is stopped.
    fn wait(&self) -> bool {
        let mut state = self.state.lock().unwrap();
        while !state.has_rung && !state.is_stopped {
            state = self.changed.wait(state).unwrap();
        }
        state.has_rung = false;
        !state.is_stopped
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.change(|state| state.has_rung = true);
    }
}

/// Runs `prepare` and then the two sides on a thread each, while a third listens to the doorbell.
fn across_a_doorbell(prepare: fn(&End<Log>), call: fn(&End<Log>), serve: fn(&mut End<LogServer>)) {
    let bell = Arc::<Bell>::default();
    let (client, mut server) = remote::<Log>(TINY, &Waker::from(bell.clone()), None);
    prepare(&client);
    let ends = [client.channel().monitor(), server.channel().monitor()];
    let heard = bell.clone();
    let reactor = spawn(move || {
        while heard.wait() {
            ends.iter().for_each(hear);
        }
    });
    let serving = spawn(move || {
        serve(&mut server);
        server
    });
    call(&client);
    let _server = serving.join().unwrap();
    bell.change(|state| state.is_stopped = true);
    reactor.join().unwrap();
}

#[test]
fn a_request_and_its_answer() {
    let call = |client: &End<Log>| assert_eq!(client.ask(1).wait().unwrap(), 1);
    model(2, move || across_a_doorbell(|_| (), call, |server| assert_eq!(serve_one(server), 1)));
}

#[test]
fn a_blocked_sender_against_freed_room() {
    let call = |client: &End<Log>| client.note(3).wait().unwrap();
    model(2, move || across_a_doorbell(fill, call, |server| assert_eq!(serve_one(server), 1)));
}

#[test]
fn a_blocked_sender_against_close() {
    let call = |client: &End<Log>| assert!(matches!(client.note(3).wait(), Err(Error::Closed)));
    model(1, move || across_a_doorbell(fill, call, |server| server.channel().close()));
}

#[metalanguage]
trait Post {
    fn parcel(number: u8, contents: Buf);
}

/// A doorbell that needs no thread of its own.
#[derive(Default)]
struct HeardAtOnce(OnceLock<Monitor>);

impl Wake for HeardAtOnce {
    fn wake(self: Arc<Self>) {
        hear(self.0.get().unwrap());
    }
}

/// The timer is a thread that may run at once. The calls must arrive in order, with nobody else to prompt them.
fn with_a_shortage(short: Short, calls: u8) {
    let bell = Arc::<HeardAtOnce>::default();
    let (client, mut server) = remote::<Post>(Config::new().capacity(512), &Waker::from(bell.clone()), Some(short));
    bell.0.set(server.channel().monitor()).unwrap();
    for number in 1..=calls {
        client.parcel(number, Buf::from(&[number][..])).post().unwrap();
    }
    for expected in 1..=calls {
        let received = server.recv(|PostCall::Parcel { number, contents }| (number, contents[0])).wait();
        assert_eq!(received.unwrap(), (expected, expected));
    }
}

#[test]
fn a_stalled_ring_is_read_again() {
    model(2, || with_a_shortage(Short::ToImport, 2));
}

#[metalanguage]
mod inquiry {
    use udi_channels::Buf;

    use crate::services::Cb;

    #[ops(1, peer = Asker, initiator, external)]
    pub trait Answerer {
        #[op(completion = ask_ack)]
        fn ask_req(cb: Cb);
    }

    #[ops(2, peer = Answerer, external)]
    pub trait Asker {
        fn parcel_ind(cb: Cb, contents: Buf);
        fn ask_ack(cb: Cb);
    }
}

#[test]
fn a_call_that_is_held_back_goes_out_with_nobody_to_prompt_it() {
    model(2, || {
        let bell = Arc::<HeardAtOnce>::default();
        // The fast path, the slow one, and the flush before and after it arms the signal. Then the timer's two.
        let short = Some(Short::OfBudget(6));
        let (answerer, mut asker) =
            remote::<inquiry::Answerer>(Config::new().capacity(512), &Waker::from(bell.clone()), short);
        bell.0.set(asker.channel().monitor()).unwrap();
        answerer.parcel_ind(Cb, Buf::from(&[7][..])).post().unwrap();
        let received = asker.recv(|inquiry::AskerCall::ParcelInd { contents, .. }| contents[0]).wait();
        assert_eq!(received.unwrap(), 7);
    });
}

#[test]
fn a_stuck_call_goes_out_before_the_next() {
    // A second call tries the first again, so only a lone one depends on the timer.
    model(2, || with_a_shortage(Short::ToExport, 1));
    model(2, || with_a_shortage(Short::ToExport, 2));
}
