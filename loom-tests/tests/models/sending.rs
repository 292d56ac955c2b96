//! One-way calls: the fast send, the queue behind a full ring, and batches.

use udi_channels::{Error, channel, channel_with};

use crate::services::{Log, TINY, fill, handle, serve_one};
use crate::{model, poll_once, spawn};

#[test]
fn fast_send_against_a_receiver_going_to_sleep() {
    model(3, || {
        let (client, mut server) = channel::<Log>();
        let thread = spawn(move || {
            client.note(1).try_send().unwrap();
            client
        });
        assert_eq!(serve_one(&mut server), 1);
        thread.join().unwrap();
    });
}

#[test]
fn two_senders_share_the_writer() {
    model(2, || {
        let (client, mut server) = channel::<Log>();
        let sender = client.sender();
        let thread = spawn(move || {
            sender.note(1).try_send().unwrap();
            sender.note(2).try_send().unwrap();
        });
        client.note(3).try_send().unwrap();
        thread.join().unwrap();
        let seen: Vec<_> = std::iter::from_fn(|| server.recv(handle).try_recv().unwrap()).collect();
        assert!(matches!(seen[..], [1, 2, 3] | [1, 3, 2] | [3, 1, 2]), "{seen:?}");
    });
}

#[test]
fn a_blocked_sender_against_freed_room() {
    model(2, || {
        let (client, mut server) = channel_with::<Log>(TINY).unwrap();
        fill(&client);
        let thread = spawn(move || {
            assert_eq!(serve_one(&mut server), 1);
            server
        });
        client.note(3).wait().unwrap();
        let mut server = thread.join().unwrap();
        assert_eq!([serve_one(&mut server), serve_one(&mut server)], [2, 3]);
    });
}

#[test]
fn a_post_against_freed_room() {
    model(2, || {
        let (client, mut server) = channel_with::<Log>(TINY).unwrap();
        fill(&client);
        let thread = spawn(move || {
            client.note(3).post().unwrap();
            client
        });
        for number in 1..=3 {
            assert_eq!(serve_one(&mut server), number);
        }
        thread.join().unwrap();
    });
}

#[test]
fn a_blocked_sender_against_close() {
    model(2, || {
        let (client, server) = channel_with::<Log>(TINY).unwrap();
        fill(&client);
        let thread = spawn(move || drop(server));
        // The closed end throws calls away, so one that slips in before the close may find room.
        let refusal = std::iter::repeat_with(|| client.note(3).wait()).find_map(Result::err);
        assert!(matches!(refusal, Some(Error::Closed)));
        thread.join().unwrap();
    });
}

#[test]
fn a_call_that_leaves_the_line_lets_the_next_one_go() {
    model(2, || {
        let (client, _server) = channel_with::<Log>(TINY.max_in_flight(1)).unwrap();
        let _in_flight = client.ask(1);
        let in_line = client.ask(2);
        let sender = client.sender();
        let thread = spawn(move || sender.note(3).wait().unwrap());
        drop(in_line);
        thread.join().unwrap();
    });
}

#[test]
fn a_waiting_call_is_either_taken_back_or_sent() {
    model(2, || {
        let (client, mut server) = channel_with::<Log>(TINY).unwrap();
        fill(&client);
        let mut waiting = client.note(3);
        assert!(poll_once(&mut waiting).is_pending());
        client.note(4).post().unwrap();
        let thread = spawn(move || {
            let mut seen = Vec::new();
            while seen.last() != Some(&4) {
                seen.push(serve_one(&mut server));
            }
            (seen, server)
        });
        let expected: &[u8] = if waiting.into_args().is_some() { &[1, 2, 4] } else { &[1, 2, 3, 4] };
        assert_eq!(thread.join().unwrap().0, expected);
    });
}

#[test]
fn the_end_of_a_batch_wakes_the_receiver() {
    model(3, || {
        let (client, mut server) = channel::<Log>();
        let thread = spawn(move || {
            client.channel().batch(|| {
                client.note(1).try_send().unwrap();
                client.note(2).try_send().unwrap();
            });
            client
        });
        assert_eq!([serve_one(&mut server), serve_one(&mut server)], [1, 2]);
        thread.join().unwrap();
    });
}

#[test]
fn a_wait_inside_a_batch_wakes_the_receiver() {
    model(2, || {
        let (client, mut server) = channel::<Log>();
        let thread = spawn(move || {
            serve_one(&mut server);
            server
        });
        assert_eq!(client.channel().batch(|| client.ask(1).wait()).unwrap(), 1);
        thread.join().unwrap();
    });
}
