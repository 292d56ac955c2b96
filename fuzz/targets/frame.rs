//! A host frame for the run-time reader and for the typed back-end stubs. What the stubs take, the reader must.
//!
//! The first byte picks the kinds of the handles. The frame's length is set to fit.

#![no_main]

use udi_channels::frame::Header;
use udi_channels::mei::Call;
use udi_channels::{Abi, Config, OpsVector, RawEnd, Region, channel_with};
use udi_fuzz::every::relay::Relay;
use udi_fuzz::every::{Client, Server, samples};
use udi_fuzz::{CAPACITY, poll};

/// Whether the `Shape` of an `objects_ind` has a pointer set beside its own. Only the run-time reader follows that.
fn points_to_another_variant(header: Header, frame: &[u8]) -> bool {
    const OBJECTS_IND: u8 = 5;
    let words = frame.chunks(size_of::<usize>()).skip(Header::size(Abi::HOST) / size_of::<usize>());
    let [index, pointers @ ..] = &Vec::from_iter(words.skip(4).take(3))[..] else { return false };
    let is_stray = |(pointer, variant): (&&[u8], u8)| variant != index[0] && pointer.iter().any(|byte| *byte != 0);
    header.vec_idx == OBJECTS_IND && pointers.iter().zip(1..).any(is_stray)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [kinds, frame @ ..] = bytes else { return };
    let Ok(header) = Header::read(frame, Abi::HOST) else { return };
    let frame = [&(frame.len() as u32).to_ne_bytes(), &frame[4..]].concat();
    let meta = Server::meta_info();
    let read = Call::read(meta, &frame, Abi::HOST).map(|call| call.to_string());

    let pair = || channel_with::<Client>(Config::new().capacity(CAPACITY).max_in_flight(4)).unwrap();
    let ((client, server), (onward, sink)) = (pair(), pair());
    let mut client = RawEnd::new(client.into(), meta, Client::OPS_NUM).unwrap();
    let mut sink = RawEnd::new(sink.into(), meta, Server::OPS_NUM).unwrap();
    let mut region = Region::new(Relay(onward)).serve(server);
    if client.send_frame(&frame, &mut samples::handles(header.handles, kinds & 1 == 1)).is_err() {
        return;
    }
    let outcome = poll(&mut region);
    if let std::task::Poll::Ready(Err(error)) = &outcome {
        panic!("the region died: {error}");
    }
    let relayed = sink.try_recv().expect("the typed path wrote a bad frame");
    let answer = client.try_recv().ok().flatten();
    if relayed.or(answer).is_some_and(|frame| frame.call.is_some()) && !points_to_another_variant(header, &frame) {
        read.expect("a typed handler took a frame that the run-time reader refuses");
    }
});
