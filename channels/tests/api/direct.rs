//! Calls that go straight to a handler on the caller's thread.

use std::sync::{Arc, Mutex};

use udi_channels::{End, Error, Region, Sender, Wait, channel, metalanguage};

use crate::poll_once;
use crate::store::{Memory, Store};

#[metalanguage]
pub trait Chain {
    fn pass(text: &str);
}

type Log = Arc<Mutex<Vec<(usize, usize)>>>;

/// Notes its number and the address of the text, and passes the text on.
struct Link(usize, Log, Option<Sender<Chain>>);

impl ChainHandler for Link {
    fn pass(&mut self, text: &str) {
        self.1.lock().unwrap().push((self.0, text.as_ptr().addr()));
        self.2.iter().for_each(|next| next.pass(text).post().unwrap());
    }
}

fn idle(link: Link, end: End<ChainServer>) -> Region<Link> {
    let mut region = Region::new(link).wait(Wait::Sleep).serve(end);
    assert!(poll_once(&mut region).is_pending());
    region
}

#[test]
fn the_handler_gets_the_callers_own_bytes() {
    let (log, (client, server), text) = (Log::default(), channel::<Chain>(), "text");
    let _region = idle(Link(0, log.clone(), None), server);
    client.pass(text).try_send().unwrap();
    assert_eq!(*log.lock().unwrap(), [(0, text.as_ptr().addr())]);
    let stats = client.channel().stats();
    assert_eq!((stats.sent, stats.direct, stats.sent_bytes), (1, 1, 0));
    assert!(matches!(client.pass(&"x".repeat(65 << 20)).try_send(), Err(Error::TooLarge { .. })));
}

#[test]
fn a_call_never_overtakes_a_queued_one() {
    let (client, server) = channel::<Store>();
    let mut region = Region::new(Memory::default()).wait(Wait::Sleep).serve(server);
    assert!(poll_once(&mut region).is_pending());
    let other = client.sender();
    std::thread::spawn(move || drop(other.put("key", b"first"))).join().unwrap();
    let mut second = client.put("key", b"second");
    assert!(poll_once(&mut region).is_pending());
    second.wait().unwrap();
    assert_eq!(client.channel().stats().direct, 0);
    assert_eq!((client.get("key").wait().unwrap().unwrap(), client.channel().stats().direct), (b"second".to_vec(), 1));
}

#[test]
fn a_running_region_is_not_entered_again() {
    let (log, (client, server)) = (Log::default(), channel::<Chain>());
    let mut region = idle(Link(0, log.clone(), Some(client.sender())), server);
    client.pass("round and round").try_send().unwrap();
    assert_eq!(log.lock().unwrap().len(), 1);
    region.local().with(|link| link.2 = None);
    assert!(poll_once(&mut region).is_pending());
    assert_eq!(log.lock().unwrap().len(), 2);
}

#[test]
fn the_stack_is_at_most_eight_calls_deep() {
    let (log, mut next, mut regions) = (Log::default(), None, Vec::new());
    for number in (0..100).rev() {
        let (client, server) = channel::<Chain>();
        regions.push(idle(Link(number, log.clone(), next.replace(client.sender())), server));
    }
    next.as_ref().unwrap().pass("deep").try_send().unwrap();
    assert_eq!(log.lock().unwrap().len(), 8);
    regions.iter_mut().rev().for_each(|region| assert!(poll_once(region).is_pending()));
    assert!(log.lock().unwrap().iter().map(|(number, _)| *number).eq(0..100));
}

#[test]
fn a_panic_kills_the_region_and_not_the_caller() {
    let (client, server) = channel::<Store>();
    let mut region = Region::new(Memory::default()).serve(server);
    assert!(poll_once(&mut region).is_pending());
    assert!(client.explode().wait().unwrap_err().to_string().contains("boom"));
    assert!(matches!(poll_once(&mut region), std::task::Poll::Ready(Err(Error::Terminated(_)))));
}
