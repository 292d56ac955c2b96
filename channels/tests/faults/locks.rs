//! A user's closure runs under no lock that another user of the end needs.

use std::sync::{Barrier, Mutex, mpsc};
use std::task::Waker;
use std::thread;

use udi_channels::{End, Error, channel};

use crate::services::{Cb, Journal, Listener, answer_query, drain, handle, news};
use crate::{SHORT, start_waiting, watched};

/// Runs `meanwhile` while another thread sits in the closure of a call with the number 1. That
/// closure returns only afterwards, so to wait for it is to hang. Gives the outcome of its call.
fn while_another_thread_fills(client: &End<Journal>, meanwhile: impl FnOnce()) -> Result<(), Error> {
    let (entered, has_entered) = mpsc::channel();
    let (release, is_released) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let fill = move |bytes: &mut [u8]| {
            entered.send(()).unwrap();
            let _ = is_released.recv();
            bytes.fill(1);
        };
        let filler = scope.spawn(|| client.note_with(1, 8, fill).wait());
        has_entered.recv().unwrap();
        meanwhile();
        drop(release);
        filler.join().unwrap()
    })
}

#[test]
fn try_send_returns_while_another_thread_fills_a_slot() {
    watched(|| {
        let (client, mut server) = channel::<Journal>();
        while_another_thread_fills(&client, || client.note(2, &[]).try_send().unwrap()).unwrap();
        // Two threads' calls have no order between them.
        let mut seen = drain(&mut server);
        seen.sort();
        assert_eq!(seen, [1, 2]);
    });
}

#[test]
fn wait_timeout_returns_while_another_thread_fills_a_slot() {
    watched(|| {
        let (client, _server) = channel::<Journal>();
        let meanwhile = || assert!(matches!(client.ask(2, &[]).wait_timeout(SHORT), Err(Error::TimedOut)));
        while_another_thread_fills(&client, meanwhile).unwrap();
    });
}

#[test]
fn poll_returns_while_another_thread_fills_a_slot() {
    watched(|| {
        let (client, mut server) = channel::<Journal>();
        let mut call = None;
        while_another_thread_fills(&client, || start_waiting(call.insert(client.ask(2, &[])), Waker::noop())).unwrap();
        assert_eq!(drain(&mut server).len(), 2);
        assert_eq!(call.unwrap().wait().unwrap(), 2);
    });
}

#[test]
fn close_returns_while_another_thread_fills_a_slot() {
    watched(|| {
        let (client, mut server) = channel::<Journal>();
        let sent = while_another_thread_fills(&client, || {
            client.channel().close();
            assert!(client.channel().is_closed());
        });
        // The call may come before the close or after it, but its sender must be told which.
        match sent {
            Ok(()) => assert_eq!(server.recv(handle).wait().unwrap(), 1),
            Err(error) => assert!(matches!(error, Error::Closed), "{error}"),
        }
        assert!(matches!(server.recv(handle).wait(), Err(Error::Closed)));
    });
}

#[test]
fn two_threads_that_fill_slots_can_send_on_each_others_channel() {
    watched(|| {
        let (first, mut first_server) = channel::<Journal>();
        let (second, mut second_server) = channel::<Journal>();
        let both_inside = Barrier::new(2);
        let cross = |own: &End<Journal>, other: &End<Journal>| {
            let fill = |_: &mut [u8]| {
                both_inside.wait();
                other.note(2, &[]).try_send().unwrap();
                both_inside.wait();
            };
            own.note_with(1, 8, fill).wait().unwrap();
        };
        thread::scope(|scope| {
            scope.spawn(|| cross(&first, &second));
            scope.spawn(|| cross(&second, &first));
        });
        for server in [&mut first_server, &mut second_server] {
            let mut seen = drain(server);
            seen.sort();
            assert_eq!(seen, [1, 2]);
        }
    });
}

#[test]
fn a_receive_closure_can_take_a_mutex_whose_holder_polls_a_request_on_that_end() {
    watched(|| {
        let (mut listener, mut source) = channel::<Listener>();
        let sender = listener.sender();
        source.news_ind(Cb, 1).wait().unwrap();
        let mutex = Mutex::new(0);
        let (entered, has_entered) = mpsc::channel();
        thread::scope(|scope| {
            let guard = mutex.lock().unwrap();
            scope.spawn(|| {
                let receive = listener.recv(|call| {
                    entered.send(()).unwrap();
                    *mutex.lock().unwrap() = news(call);
                });
                receive.wait().unwrap();
            });
            has_entered.recv().unwrap();
            let mut query = sender.query_req(Cb, 2);
            start_waiting(&mut query, Waker::noop());
            drop(guard);
            source.recv(answer_query).wait().unwrap();
            assert_eq!(query.wait().unwrap().number, 2);
        });
        assert_eq!(*mutex.lock().unwrap(), 1);
    });
}

#[test]
fn a_request_is_answered_while_another_thread_reads_an_answer_in_place() {
    watched(|| {
        let (client, mut server) = channel::<Journal>();
        let first = client.ask(1, &[]);
        let mut second = client.ask(2, &[]);
        assert_eq!(drain(&mut server), [1, 2]);
        let meeting = Barrier::new(2);
        thread::scope(|scope| {
            let reader = |number| {
                meeting.wait();
                meeting.wait();
                number
            };
            scope.spawn(move || assert_eq!(first.read(reader).wait().unwrap(), 1));
            meeting.wait();
            let answer = second.wait();
            meeting.wait();
            assert_eq!(answer.unwrap(), 2);
        });
    });
}
