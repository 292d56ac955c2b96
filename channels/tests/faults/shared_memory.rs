//! The same promises where the rings are in shared memory, and only a doorbell reaches the peer.

use std::fs::File;
use std::os::unix::net::UnixStream;

use futures::future::try_join;
use udi_channels::runtime::block_on;
use udi_channels::{Config, Context, Descriptor, End, Error, OpsVector, Region, Wait, metalanguage, process};

use crate::services::{Cb, Journal, Recorder};
use crate::watched;

pub fn joined<V: OpsVector>(config: Config, distrusts: bool) -> (End<V>, End<V::Peer>) {
    let options = process::Options::new().config(config.wait(Wait::Sleep)).distrust(move |_| distrusts);
    let (first, second) = UnixStream::pair().unwrap();
    block_on(try_join(options.adopt(first), options.adopt(second))).unwrap()
}

#[test]
fn a_request_that_leaves_the_queue_inside_a_batch_wakes_the_peer() {
    watched(|| {
        let (client, server) = joined::<Journal>(Config::new().max_in_flight(1), false);
        Region::new(Recorder::default()).wait(Wait::Sleep).serve(server).spawn();
        // It takes luck for this thread to read the first answer before the background thread does.
        for _ in 0..2000 {
            client.channel().batch(|| {
                let _first = client.ask(1, &[]);
                assert_eq!(client.ask(2, &[]).wait().unwrap(), 2);
            });
        }
    });
}

#[metalanguage]
mod files {
    use udi_channels::Descriptor;

    use crate::services::Cb;

    #[ops(1, peer = Opener, initiator, external)]
    pub trait User {
        fn changed_ind(cb: Cb, padding: &[u8]);
        fn open_ack(cb: Cb, file: Descriptor);
    }

    #[ops(2, peer = User, external)]
    pub trait Opener {
        #[op(completion = open_ack)]
        fn open_req(cb: Cb);
    }
}

struct NullOpener;

impl files::OpenerHandler for NullOpener {
    fn open_req(&mut self, _: &mut Context<Self, files::Opener>, cb: Cb, reply: files::OpenReply) {
        let file = std::os::fd::OwnedFd::from(File::open("/dev/null").unwrap());
        reply.open_ack(cb, Descriptor(file));
    }
}

#[test]
fn answers_with_descriptors_get_past_a_call_that_nobody_receives() {
    watched(|| {
        let (user, opener) = joined::<files::User>(Config::new(), false);
        opener.changed_ind(Cb, &[]).wait().unwrap();
        Region::new(NullOpener).serve(opener).spawn();
        for _ in 0..300 {
            user.open_req(Cb).wait().unwrap();
        }
    });
}

#[test]
fn an_untrusted_peer_that_closes_with_posts_in_line_loses_none() {
    watched(|| {
        let (mut user, opener) = joined::<files::User>(Config::new().capacity(4096), true);
        let posted = (0..).take_while(|_| opener.changed_ind(Cb, &[7; 1500]).post().is_ok()).count();
        let sender = user.sender();
        // Waiting for this sets the calls aside and puts the ring on hold, which a close does not wait for.
        let mut unanswered = sender.open_req(Cb);
        assert!(matches!(unanswered.wait_timeout(crate::SHORT), Err(Error::TimedOut)));
        opener.channel().close();
        let outcome = unanswered.wait().map(drop);
        assert!(matches!(outcome, Err(Error::Closed)), "{outcome:?}");
        assert_eq!(user.recv_batch(usize::MAX, |_| ()).wait().unwrap(), posted);
    });
}
