//! A region that drains ends once the last of its work has ended on another thread.

use std::time::Duration;

use loom::thread::JoinHandle;
use udi_channels::runtime::block_on;
use udi_channels::{Context, Region, Streaming, channel, metalanguage};

use crate::{model, spawn};

#[metalanguage]
trait Desk {
    #[op(later)]
    fn ask() -> u8;
    #[op(context)]
    fn upload(items: Streaming<u8>);
}

/// Leaves its call to another thread, and drains.
struct Clerk(Option<JoinHandle<()>>);

impl DeskHandler for Clerk {
    fn ask(&mut self, cx: &mut Context<Self, DeskServer>, reply: DeskAskReply) {
        cx.local().drain(Duration::MAX);
        self.0 = Some(spawn(move || reply.send(1)));
    }

    fn upload(&mut self, cx: &mut Context<Self, DeskServer>, items: Streaming<u8>) {
        cx.local().drain(Duration::MAX);
        let local = cx.local().clone();
        self.0 = Some(spawn(move || {
            assert!(!local.is_finished());
            drop(items);
        }));
    }
}

#[test]
fn a_drain_against_the_last_answer() {
    model(2, || {
        let (client, server) = channel::<Desk>();
        let mut call = client.ask();
        let clerk = block_on(Region::new(Clerk(None)).serve(server)).unwrap();
        assert_eq!(call.wait().unwrap(), 1);
        clerk.0.unwrap().join().unwrap();
    });
}

#[test]
fn a_drain_against_the_end_of_the_last_stream() {
    model(2, || {
        let (client, server) = channel::<Desk>();
        let (sender, items) = Streaming::channel();
        client.upload(items).try_send().unwrap();
        let clerk = block_on(Region::new(Clerk(None)).serve(server)).unwrap();
        clerk.0.unwrap().join().unwrap();
        assert!(sender.is_closed());
    });
}
