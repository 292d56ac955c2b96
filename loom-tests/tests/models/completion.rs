//! Requests and their answers, through the public API.

use std::task::Poll;

use udi_channels::{Buf, Config, End, Error, Pool, channel, channel_with, metalanguage};

use crate::services::{Log, LogServer, refuse_one, serve_one};
use crate::{model, poll_once, spawn};

#[metalanguage]
pub trait Echo {
    fn echo(buf: Buf) -> Buf;
}

fn answer(server: &mut End<EchoServer>) {
    server.recv(|EchoCall::Echo { buf, reply }| reply.send(buf)).wait().unwrap();
}

fn of_len(len: usize) -> Buf {
    Buf::zeroed(len)
}

#[test]
fn completion_against_cancel() {
    model(2, || {
        let ((client, mut server), pool) = (channel::<Echo>(), Pool::new(1, 8).unwrap());
        let call = client.echo(pool.try_take(1).unwrap());
        let thread = spawn(move || (answer(&mut server), server));
        drop(call);
        // With nobody polling the channel, the late answer's buffer must still come back.
        assert_eq!(pool.take(2).wait().unwrap().len(), 2);
        let _server = thread.join().unwrap();
        assert_eq!(client.channel().stats().in_flight, 0);
    });
}

#[test]
fn completion_against_close() {
    model(2, || {
        let (client, mut server) = channel::<Echo>();
        let (mut answered, mut lost) = (client.echo(of_len(1)), client.echo(of_len(2)));
        let thread = spawn(move || answer(&mut server));
        assert!(matches!(lost.wait(), Err(Error::Closed)));
        assert_eq!(answered.wait().unwrap().len(), 1);
        thread.join().unwrap();
    });
}

#[test]
fn submit_against_close() {
    model(2, || {
        let ((client, server), pool) = (channel::<Echo>(), Pool::new(1, 8).unwrap());
        let thread = spawn(move || drop(server));
        assert!(matches!(client.echo(pool.try_take(1).unwrap()).wait(), Err(Error::Closed)));
        thread.join().unwrap();
        assert_eq!(pool.available(), 1);
    });
}

#[test]
fn completion_against_waker_change() {
    model(2, || {
        let (client, mut server) = channel::<Echo>();
        let mut call = client.echo(of_len(3));
        let thread = spawn(move || (answer(&mut server), server));
        let echoed = match poll_once(&mut call) {
            Poll::Ready(echoed) => echoed,
            Poll::Pending => call.wait(),
        };
        assert_eq!(echoed.unwrap().len(), 3);
        thread.join().unwrap();
    });
}

#[test]
fn a_caller_waits_for_the_only_entry() {
    model(2, || {
        let (client, mut server) = channel_with::<Echo>(Config::new().max_in_flight(1)).unwrap();
        let (mut first, mut second) = (client.echo(of_len(1)), client.echo(of_len(2)));
        let thread = spawn(move || (answer(&mut server), answer(&mut server), server));
        assert_eq!((second.wait().unwrap().len(), first.wait().unwrap().len()), (2, 1));
        thread.join().unwrap();
    });
}

#[test]
fn two_callers_share_one_end() {
    model(1, || {
        let (client, mut server) = channel::<Echo>();
        let callers = [1, 2]
            .map(|len| (client.sender(), len))
            .map(|(client, len)| spawn(move || assert_eq!(client.echo(of_len(len)).wait().unwrap().len(), len)));
        answer(&mut server);
        answer(&mut server);
        callers.into_iter().for_each(|caller| caller.join().unwrap());
    });
}

#[test]
fn fast_answer_against_a_caller_going_to_sleep() {
    model(3, || {
        let (client, mut server) = channel::<Log>();
        let mut call = client.ask(1);
        let thread = spawn(move || {
            serve_one(&mut server);
            server
        });
        assert_eq!(call.wait().unwrap(), 1);
        thread.join().unwrap();
    });
}

#[test]
fn a_caller_reads_for_another_that_sleeps() {
    model(2, || {
        let (client, mut server) = channel::<Log>();
        let mut first = client.ask(1);
        let sender = client.sender();
        serve_one(&mut server);
        let thread = spawn(move || {
            let mut second = sender.ask(2);
            serve_one(&mut server);
            assert_eq!(second.wait().unwrap(), 2);
            server
        });
        assert_eq!(first.wait().unwrap(), 1);
        thread.join().unwrap();
    });
}

const ONE_AT_A_TIME: Config = Config::new().max_in_flight(1);

/// The second request must reach the server though neither is ever polled.
fn unpolled_requests(end_first: fn(&mut End<LogServer>)) {
    let (client, mut server) = channel_with::<Log>(ONE_AT_A_TIME).unwrap();
    let _first = client.ask(1);
    let thread = spawn(move || {
        end_first(&mut server);
        assert_eq!(serve_one(&mut server), 2);
        server
    });
    let _second = client.ask(2);
    thread.join().unwrap();
}

#[test]
fn an_answer_sends_the_next_request() {
    model(2, || unpolled_requests(|server| assert_eq!(serve_one(server), 1)));
}

#[test]
fn a_refusal_sends_the_next_request() {
    model(2, || unpolled_requests(refuse_one));
}

#[test]
fn the_ring_is_read_again_after_the_queue_has_moved() {
    model(2, || {
        let (client, mut server) = channel_with::<Log>(ONE_AT_A_TIME).unwrap();
        let _first = client.ask(1);
        let mut second = client.ask(2);
        let thread = spawn(move || {
            refuse_one(&mut server);
            refuse_one(&mut server);
            server
        });
        assert!(matches!(second.wait(), Err(Error::Unanswered)));
        thread.join().unwrap();
    });
}

#[test]
fn a_caller_that_reads_its_own_answer_sends_the_next_request() {
    model(2, || {
        let (client, mut server) = channel_with::<Log>(ONE_AT_A_TIME).unwrap();
        let mut first = client.ask(1);
        serve_one(&mut server);
        let sender = client.sender();
        let thread = spawn(move || {
            let _second = sender.ask(2);
            assert_eq!(serve_one(&mut server), 2);
            server
        });
        assert_eq!(first.wait().unwrap(), 1);
        thread.join().unwrap();
    });
}
