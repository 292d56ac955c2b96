//! Streams, and waiting for a channel to end.

use std::future::poll_fn;
use std::task::Poll;

use udi_channels::model_parts::Feeder;
use udi_channels::runtime::block_on;
use udi_channels::{Error, Streaming, channel};

use crate::services::{Log, serve_one};
use crate::{model, spawn};

#[test]
fn a_wait_for_the_end_against_close() {
    model(2, || {
        let (client, server) = channel::<Log>();
        let thread = spawn(move || drop(server));
        assert!(matches!(block_on(client.channel().closed()), Error::Closed));
        thread.join().unwrap();
    });
}

#[test]
fn items_come_before_the_end() {
    model(1, || {
        let (mut sender, mut stream) = Streaming::<u8>::channel();
        let thread = spawn(move || {
            sender.send(1).try_send().unwrap();
            sender.finish().unwrap();
        });
        assert_eq!(stream.recv().wait().unwrap(), Some(1));
        assert_eq!(stream.recv().wait().unwrap(), None);
        thread.join().unwrap();
    });
}

#[test]
fn a_blocked_sender_against_an_item_that_is_read_in_place() {
    model(2, || {
        let (mut sender, mut stream) = Streaming::<u8>::channel();
        // The ring must first reach its full size, since an item at either end of a segment takes the slow path.
        for _ in 0..4 {
            while sender.send(0).try_send().is_ok() {}
            stream.read(|_| ()).wait().unwrap();
        }
        while sender.send(0).try_send().is_ok() {}
        let thread = spawn(move || {
            stream.read(|_| ()).wait().unwrap();
            stream
        });
        sender.send(0).wait().unwrap();
        drop(thread.join().unwrap());
    });
}

#[test]
fn a_link_waits_for_the_reader_to_catch_up() {
    model(2, || {
        let (client, mut server) = channel::<Log>();
        client.note(1).try_send().unwrap();
        let feeder = Feeder::new(client);
        let thread = spawn(move || {
            serve_one(&mut server);
            assert!(server.recv(|_| ()).wait().is_err());
        });
        block_on(poll_fn(|cx| if feeder.is_all_read(cx.waker()) { Poll::Ready(()) } else { Poll::Pending }));
        drop(feeder);
        thread.join().unwrap();
    });
}
