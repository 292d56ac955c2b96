//! Receiving by hand, beside callers that read the same ring: stored calls, loans and spawns.

use udi_channels::{Error, channel, channel_with};

use crate::services::{Cb, Listener, Log, LogServer, TINY, answer_query, news, serve_one};
use crate::{model, poll_once, spawn};

#[test]
fn a_receiver_sleeps_against_close() {
    model(2, || {
        let (client, mut server) = channel::<Log>();
        let thread = spawn(move || client.note(1).wait().unwrap());
        assert_eq!(serve_one(&mut server), 1);
        assert!(matches!(server.recv(|_| ()).wait(), Err(Error::Closed)));
        thread.join().unwrap();
    });
}

#[test]
fn a_call_that_a_caller_sets_aside_reaches_the_receiver() {
    model(2, || {
        let (mut listener, source) = channel::<Listener>();
        let sender = listener.sender();
        let caller = spawn(move || {
            source.news_ind(Cb, 1).try_send().unwrap();
            assert!(poll_once(&mut sender.query_req(Cb)).is_pending());
            source
        });
        assert_eq!(listener.recv(news).wait().unwrap(), 1);
        caller.join().unwrap();
    });
}

#[test]
fn a_loan_that_ends_while_another_thread_reads_frees_its_room() {
    model(2, || {
        let (client, mut server) = channel_with::<Log>(TINY).unwrap();
        let sender = client.sender();
        let first = client.ask(1);
        serve_one(&mut server);
        let thread = spawn(move || {
            let calls = [2, 3, 4, 5].map(|number| {
                let call = sender.ask(number);
                server.recv(|_| ()).wait().unwrap();
                call
            });
            // The last of these has room only once the first answer's slot is free.
            for mut call in calls {
                assert!(matches!(call.wait(), Err(Error::Unanswered)));
            }
            server
        });
        assert_eq!(first.read(|number| number).wait().unwrap(), 1);
        thread.join().unwrap();
    });
}

#[test]
fn a_spawn_that_is_read_ahead_does_not_replace_one_that_a_call_is_about_to_join() {
    model(1, || {
        let (mut listener, mut source) = channel::<Listener>();
        let first = source.channel().spawn::<Log>(0).unwrap();
        first.note(1).try_send().unwrap();
        source.news_ind(Cb, 1).try_send().unwrap();
        let second = source.channel().spawn::<Log>(0).unwrap();
        second.note(2).try_send().unwrap();
        let sender = listener.sender();
        let caller = spawn(move || {
            let mut query = sender.query_req(Cb);
            answer_query(&mut source);
            query.wait().unwrap();
            source
        });
        let own_end = listener.channel().clone();
        let mut joined = listener.recv(|_| own_end.join::<LogServer>(0)).wait().unwrap().unwrap();
        assert_eq!(serve_one(&mut joined), 1);
        caller.join().unwrap();
    });
}
