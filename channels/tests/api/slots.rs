//! Calls in the ring: their size, their place, and what interrupts them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use udi_channels::frame::Header;
use udi_channels::{Abi, Buf, Config, Error, Pool, channel, channel_with, metalanguage};

use crate::SHORT;

#[metalanguage]
pub trait Blobs {
    fn blob(bytes: &[u8]);
    fn carry(buf: Buf);
    fn fetch(len: usize) -> &[u8];
}

/// The bytes of a `blob` frame before its object.
const OVERHEAD: usize = (Header::size(Abi::HOST) + size_of::<usize>() + 4).next_multiple_of(16);

fn blob(call: BlobsCall<'_>) -> &[u8] {
    let BlobsCall::Blob { bytes } = call else { panic!("not a blob") };
    bytes
}

#[test]
fn a_handler_reads_the_bytes_where_the_sender_built_them() {
    let (client, mut server) = channel::<Blobs>();
    let mut built = Vec::new();
    for byte in 0..2 {
        client.blob_with(4096, |bytes| (bytes.fill(byte), built.push(bytes.as_ptr().addr())).0).try_send().unwrap();
    }
    assert_eq!(built[1] - built[0], (OVERHEAD + 4096).next_multiple_of(64), "the slots are not neighbours in the ring");
    for (byte, address) in (0..2).zip(built) {
        assert_eq!(server.recv(|call| (blob(call)).as_ptr_range()).wait().unwrap().start.addr(), address, "{byte}");
    }
}

#[test]
fn an_answer_can_be_read_in_its_slot() {
    let (client, mut server) = channel::<Blobs>();
    let addresses = [0, 1].map(|_| {
        let call = client.fetch(100);
        server
            .recv(|call| {
                if let BlobsCall::Fetch { len, reply } = call {
                    reply.send(&vec![3; len])
                }
            })
            .wait()
            .unwrap();
        call.read(|bytes| (assert_eq!(bytes, [3; 100]), bytes.as_ptr().addr()).1).wait().unwrap()
    });
    assert_eq!(addresses[1] - addresses[0], (OVERHEAD + 100).next_multiple_of(64));
}

#[test]
fn the_largest_call_fits_at_every_offset_and_one_byte_more_goes_out_of_line() {
    let (client, mut server) = channel_with::<Blobs>(Config::new().capacity(1024)).unwrap();
    let largest = [7; 512 - OVERHEAD];
    for small_calls in 0..32 {
        for bytes in std::iter::repeat_n(&[][..], small_calls).chain([&largest[..], &[8; 513 - OVERHEAD]]) {
            client.blob(bytes).try_send().unwrap();
            server.recv(|call| assert_eq!(blob(call), bytes)).try_recv().unwrap().unwrap();
        }
    }
    while client.blob(&largest).try_send().is_ok() {}
    let too_large = client.blob(&vec![0; (64 << 20) + 1 - OVERHEAD]).wait();
    assert!(matches!(too_large, Err(Error::TooLarge { size: 0x400_0001, limit: 0x400_0000 })));
    assert!(matches!(client.blob_with(usize::MAX, |_| panic!()).wait(), Err(Error::Frame(_))));
}

#[test]
fn an_answer_that_cannot_fit_fails_its_caller() {
    let (client, mut server) = channel::<Blobs>();
    let mut call = client.fetch(64 << 20);
    server
        .recv(|call| {
            if let BlobsCall::Fetch { len, reply } = call {
                reply.send(&vec![0; len])
            }
        })
        .wait()
        .unwrap();
    for error in [call.wait().unwrap_err(), server.channel().take_failure().unwrap()] {
        assert!(matches!(error, Error::TooLarge { size, limit: 0x400_0000 } if size == (64 << 20) + OVERHEAD));
    }
    assert!(server.channel().take_failure().is_none());
}

#[test]
fn impossible_settings_are_refused() {
    for capacity in [0, 1, 128, 1000, 1 << 31, usize::MAX] {
        assert!(channel_with::<Blobs>(Config::new().capacity(capacity)).unwrap_err().to_string().contains("capacity"));
    }
    for limit in [0, 65_537] {
        assert!(
            channel_with::<Blobs>(Config::new().max_in_flight(limit)).unwrap_err().to_string().contains("in flight")
        );
    }
}

#[test]
fn a_failed_send_keeps_its_arguments() {
    let (client, server) = channel_with::<Blobs>(Config::new().capacity(256)).unwrap();
    while client.carry(Buf::new()).try_send().is_ok() {}
    let mut sending = client.carry(Buf::from(&b"kept"[..]));
    assert!(matches!(sending.try_send(), Err(Error::Full)));
    assert!(matches!(sending.wait_timeout(SHORT), Err(Error::TimedOut)));
    drop(server);
    assert!(matches!(sending.wait(), Err(Error::Closed)));
    assert_eq!(&sending.into_args().unwrap()[..], b"kept");
}

#[test]
fn a_panic_while_filling_sends_nothing() {
    let (client, mut server) = channel::<Blobs>();
    let fill = |bytes: &mut [u8]| {
        bytes[..500].fill(0xa5);
        panic!("halfway");
    };
    assert!(catch_unwind(AssertUnwindSafe(|| client.blob_with(1000, fill).wait())).is_err());
    assert!(matches!(server.recv(|_| ()).wait_timeout(SHORT), Err(Error::TimedOut)));
    client.blob(b"next").wait().unwrap();
    assert_eq!(server.recv_batch(9, |call| assert_eq!(blob(call), b"next")).wait().unwrap(), 1);
}

#[test]
fn a_panic_while_handling_neither_repeats_nor_leaks_the_call() {
    let ((client, mut server), pool) = (channel::<Blobs>(), Pool::new(1, 8).unwrap());
    client.carry(pool.try_take(8).unwrap()).wait().unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| server.recv(|_| panic!("in the handler")).wait())).is_err());
    assert_eq!((server.recv(|_| ()).try_recv().unwrap(), pool.available()), (None, 1));
}

#[test]
fn using_an_end_inside_its_own_fill_is_an_error_or_is_queued() {
    let (client, mut server) = channel::<Blobs>();
    client
        .blob_with(1, |bytes| {
            (bytes.fill(1), assert!(matches!(client.blob(b"x").try_send(), Err(Error::Invalid(_))))).0
        })
        .wait()
        .unwrap();
    client.blob_with(1, |bytes| (bytes.fill(2), client.channel().close()).0).wait().unwrap();
    let mut seen = Vec::<u8>::new();
    assert_eq!(server.recv_batch(9, |call| seen.extend(blob(call))).wait().unwrap(), 2);
    assert!(seen == [1, 2] && matches!(server.recv(|_| ()).wait(), Err(Error::Closed)));
}

#[test]
fn forgetting_anything_leaves_the_channel_working() {
    let (client, mut server) = channel::<Blobs>();
    std::mem::forget(client.blob(b"never sent"));
    #[allow(clippy::forget_non_drop)]
    std::mem::forget(server.recv(|_| ()));
    std::mem::forget(client.fetch(1));
    server.recv(|call| std::mem::forget(call)).wait().unwrap();
    client.blob(b"sent").wait().unwrap();
    server.recv(|call| assert_eq!(blob(call), b"sent")).wait().unwrap();
    assert_eq!(client.channel().stats().in_flight, 1);
}

#[test]
fn a_batch_larger_than_the_ring_reaches_a_sleeping_receiver() {
    let (client, mut server) =
        channel_with::<Blobs>(Config::new().capacity(256).wait(udi_channels::Wait::Sleep)).unwrap();
    let receiver = std::thread::spawn(move || {
        let mut seen = Vec::<u8>::new();
        while server.recv_batch(3, |call| seen.extend(blob(call))).wait().is_ok_and(|count| (1..=3).contains(&count)) {}
        seen
    });
    client.channel().batch(|| (0..200).for_each(|byte| client.blob(&[byte]).wait().unwrap()));
    drop(client);
    assert_eq!(receiver.join().unwrap(), Vec::from_iter(0..200u8));
}
