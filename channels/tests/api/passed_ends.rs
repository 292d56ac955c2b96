//! An end that is sent on may have been made with looser limits than its new way has.

use std::os::unix::net::UnixStream;

use futures::future::try_join;
use udi_channels::runtime::block_on;
use udi_channels::{
    Buf, Config, Context, End, Error, Event, Region, channel, channel_with, metalanguage, network, process,
};

use crate::transports::stream_pair;
use crate::{LONG, SHORT};

const MIB: usize = 1 << 20;

#[metalanguage]
pub trait Desk {
    fn len(bytes: &[u8]) -> usize;
    fn make(len: usize) -> Vec<u8>;
    fn count(bufs: Vec<Buf>) -> usize;
    /// Only an abort ends it.
    #[op(later, abortable)]
    fn hold(bytes: &[u8]) -> ();
    #[op(context)]
    fn serve(end: End<DeskServer>) -> ();
    /// Gives back the same end.
    fn bounce(end: End<Desk>) -> End<Desk>;
}

struct Clerk(Vec<DeskHoldReply>);

impl DeskHandler for Clerk {
    fn len(&mut self, bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn make(&mut self, len: usize) -> Vec<u8> {
        vec![0; len]
    }

    fn count(&mut self, bufs: Vec<Buf>) -> usize {
        bufs.len()
    }

    fn hold(&mut self, _: &mut Context<Self, DeskServer>, _: &[u8], reply: DeskHoldReply) {
        self.0.push(reply);
    }

    fn serve(&mut self, cx: &mut Context<Self, DeskServer>, end: End<DeskServer>) {
        cx.serve(end);
    }

    fn bounce(&mut self, end: End<Desk>) -> End<Desk> {
        end
    }

    fn channel_event(&mut self, _: &mut Context<Self, DeskServer>, event: Event) {
        if let Event::Aborted(request) = event {
            self.0.retain(|reply| reply.id() != request);
        }
    }
}

fn served((client, server): (End<Desk>, End<DeskServer>)) -> End<Desk> {
    Region::new(Clerk(Vec::new())).serve(server).spawn();
    client
}

fn link(options: network::Options) -> (End<Desk>, End<DeskServer>) {
    let (first, second) = stream_pair();
    let ((client, there), (server, back)) = block_on(try_join(options.link(first), options.link(second))).unwrap();
    there.spawn();
    back.spawn();
    (client, server)
}

fn socket(server_options: process::Options) -> (End<Desk>, End<DeskServer>) {
    let (first, second) = UnixStream::pair().unwrap();
    block_on(try_join(process::adopt(first), server_options.adopt(second))).unwrap()
}

fn narrow_link() -> End<Desk> {
    served(link(network::Options::new().max_buffer(MIB)))
}

#[track_caller]
fn assert_alive(client: &End<Desk>) {
    assert_eq!(client.len(&[1, 2]).wait_timeout(LONG).unwrap(), 2);
}

#[track_caller]
fn assert_beyond_a_mebibyte(error: Error) {
    assert!(matches!(error, Error::TooLarge { size: 0x20_0000.., limit: MIB }), "{error}");
}

#[test]
fn a_request_that_is_too_large_for_the_second_hop_fails_alone() {
    for second_hop in [narrow_link(), served(socket(process::Options::new().max_buffer(MIB)))] {
        let (client, middle) = link(network::Options::new());
        second_hop.serve(middle).wait_timeout(LONG).unwrap();
        assert_alive(&client);
        assert_beyond_a_mebibyte(client.len(&vec![0; 2 * MIB]).wait_timeout(LONG).unwrap_err());
        assert_alive(&client);
    }
}

#[test]
fn an_answer_that_is_too_large_for_the_second_hop_fails_alone() {
    let second_hop = narrow_link();
    let client = second_hop.bounce(served(link(network::Options::new()))).wait_timeout(LONG).unwrap();
    assert_alive(&client);
    assert_beyond_a_mebibyte(client.make(2 * MIB).wait_timeout(LONG).unwrap_err());
    assert_alive(&client);
}

#[test]
fn the_abort_of_a_refused_request_does_not_use_up_anothers() {
    let carrier = narrow_link();
    let (client, far) = channel::<Desk>();
    let large = vec![0; 2 * MIB];
    let mut small = client.hold(&[]);
    drop(client.hold(&large));
    carrier.serve(far).wait_timeout(LONG).unwrap();
    assert!(matches!(small.wait_timeout(SHORT), Err(Error::TimedOut)));
    small.abort();
    assert!(matches!(small.wait_timeout(LONG), Err(Error::Aborted)));
}

fn small_carriers() -> [End<Desk>; 2] {
    let config = Config::new().capacity(4096).max_in_flight(8);
    [link(network::Options::new().config(config)), socket(process::Options::new().config(config).untrusted())]
        .map(served)
}

#[test]
fn requests_beyond_the_new_limit_wait_their_turn() {
    for carrier in small_carriers() {
        let (client, far) = channel::<Desk>();
        carrier.serve(far).wait_timeout(LONG).unwrap();
        let held = Vec::from_iter((0..8).map(|_| client.hold(&[])));
        let mut waiting = Vec::from_iter((0..100).map(|_| client.len(&[0; 3])));
        assert!(matches!(waiting[0].wait_timeout(SHORT), Err(Error::TimedOut)));
        drop(held);
        waiting.iter_mut().for_each(|call| assert_eq!(call.wait_timeout(LONG).unwrap(), 3));
    }
}

#[test]
fn a_close_passes_requests_that_wait_their_turn() {
    let config = Config::new().max_in_flight(2);
    for (carrier, mut taker) in
        [link(network::Options::new().config(config)), socket(process::Options::new().config(config).untrusted())]
    {
        let (client, far) = channel::<Desk>();
        let _passing = carrier.serve(far);
        let take = |call: DeskCall<'_>| if let DeskCall::Serve { end, .. } = call { end } else { unreachable!() };
        let mut server = taker.recv(take).wait_timeout(LONG).unwrap();
        let _calls = Vec::from_iter((0..10).map(|_| client.len(&[])));
        client.channel().close();
        let keep = |call: DeskCall<'_>| if let DeskCall::Len { reply, .. } = call { reply } else { unreachable!() };
        let _unanswered = [(); 2].map(|()| server.recv(keep).wait_timeout(LONG).unwrap());
        assert!(matches!(server.recv(keep).wait_timeout(LONG), Err(Error::Closed)));
    }
}

#[test]
fn a_larger_ring_is_no_fault() {
    for carrier in small_carriers() {
        let (client, far) = channel_with::<Desk>(Config::new().capacity(MIB)).unwrap();
        carrier.serve(far).wait_timeout(LONG).unwrap();
        assert_eq!(client.len(&[0; 100_000]).wait_timeout(LONG).unwrap(), 100_000);
        let error = client.count(Vec::from_iter((0..40).map(|_| Buf::zeroed(1)))).wait_timeout(LONG).unwrap_err();
        assert!(matches!(error, Error::TooLarge { limit: 2048, .. }), "{error}");
        assert_alive(&client);
        assert_alive(&carrier);
    }
}
