//! Structured replies, block status, and disks that are only read.
#![cfg(target_os = "linux")]

mod nbd_support;

use nbd_support::client::{BLOCK_STATUS, Client, DONT_FRAGMENT, FLUSH, READ, REQ_ONE, TRIM, WRITE, WRITE_ZEROES};
use nbd_support::{SIZE, Scratch, on_every_stack, pattern, with_image};

const MIB: u64 = 1 << 20;
const STRUCTURED: u32 = 8;
const LIST: u32 = 9;
const SET: u32 = 10;
const ACK: (u64, Vec<u8>) = (1, Vec::new());
const INVALID: u64 = 1 << 31 | 3;
const HOLE: u64 = 3;
const DATA: u64 = 0;

/// An option's data, for the export with no name.
fn queries(names: &[&str]) -> Vec<u8> {
    let strings = names.iter().map(|name| [&(name.len() as u32).to_be_bytes(), name.as_bytes()].concat());
    [0, names.len() as u32].into_iter().flat_map(u32::to_be_bytes).chain(strings.flatten()).collect()
}

fn einval() -> (u64, Vec<u8>) {
    (1 << 15 | 1, vec![0, 0, 0, 22, 0, 0])
}

fn open(scratch: &Scratch) -> Client {
    let mut client = Client::greet(scratch, 3);
    assert_eq!(client.option(STRUCTURED, &[]), [ACK]);
    assert_eq!(
        client.option(SET, &queries(&["x:y", "base:allocation"])),
        [(4, b"\0\0\0\x01base:allocation".into()), ACK]
    );
    client.option(7, &[0; 6]);
    client
}

/// Each extent's length and flags.
fn status(client: &mut Client, flags: u32, offset: u64, len: u64) -> Vec<(u64, u64)> {
    let (kind, payload) = client.chunk(BLOCK_STATUS | flags, offset, len as usize);
    assert_eq!((kind, &payload[..4], payload.len() % 8), (5, &[0, 0, 0, 1][..], 4));
    payload[4..]
        .as_chunks()
        .0
        .iter()
        .map(|bytes| u64::from_be_bytes(*bytes))
        .map(|it| (it >> 32, it % (1 << 32)))
        .collect()
}

#[test]
fn a_read_is_one_chunk() {
    on_every_stack(|scratch, _server| {
        let (mut client, bytes) = (open(scratch), pattern(1, 700_001));
        client.write(5, &bytes);
        for flags in [0, DONT_FRAGMENT] {
            assert!(client.chunk(READ | flags, 5, bytes.len()) == (1, [&5u64.to_be_bytes()[..], &bytes].concat()));
        }
        assert_eq!(client.chunk(READ, 5, 0), (0, vec![]));
        assert_eq!(client.chunk(READ, SIZE, 1), einval());
        assert_eq!(Client::open(scratch).request(READ | DONT_FRAGMENT, 0, 1, &[]), 22);
    });
}

#[test]
fn block_status_tells_holes_from_data() {
    on_every_stack(|scratch, _server| {
        let mut client = open(scratch);
        assert_eq!(status(&mut client, 0, 0, SIZE), [(SIZE, HOLE)]);
        // In units that suit huge pages too.
        client.write(2 * MIB, &vec![1; 6 * MIB as usize]);
        assert_eq!(client.request(TRIM, 4 * MIB, 2 * MIB as usize, &[]), 0);
        let runs = [(2 * MIB - 1, HOLE), (2 * MIB, DATA), (2 * MIB, HOLE), (2 * MIB, DATA), (1, HOLE)];
        assert_eq!(status(&mut client, 0, 1, 8 * MIB), runs);
        assert_eq!(status(&mut client, REQ_ONE, 1, 8 * MIB), runs[..1]);
        assert_eq!(status(&mut client, 0, 3 * MIB, 7), [(7, DATA)]);
        for (offset, len) in [(0, 0), (SIZE, 1), (u64::MAX, 2)] {
            assert_eq!(client.chunk(BLOCK_STATUS, offset, len), einval());
        }
    });
}

#[test]
fn what_is_cut_off_an_image_is_not_taken_for_zeros() {
    let scratch = with_image();
    let _server = scratch.serve("--file image");
    std::fs::File::options().write(true).open(scratch.0.join("image")).unwrap().set_len(MIB).unwrap();
    assert_eq!(status(&mut open(&scratch), 0, 0, SIZE), [(MIB, HOLE), (SIZE - MIB, DATA)]);
}

#[test]
fn block_status_has_to_be_selected() {
    let scratch = Scratch::new();
    let _server = scratch.serve("--size 1M");
    let (wanted, listed) = (queries(&["base:allocation"]), [(4, b"\0\0\0\0base:allocation".to_vec()), ACK]);
    let mut client = Client::greet(&scratch, 3);
    assert_eq!(client.option(STRUCTURED, b"x")[0].0, INVALID);
    assert_eq!(client.option(SET, &wanted)[0].0, INVALID);
    client.option(STRUCTURED, &[]);
    for names in [&[][..], &["base:"]] {
        assert_eq!(client.option(LIST, &queries(names)), listed);
        assert_eq!(client.option(SET, &queries(names)), [ACK]);
    }
    assert_eq!(client.option(LIST, &queries(&["other:allocation"])), [ACK]);
    assert_eq!(client.option(SET, &wanted).len(), 2);
    let endless = [0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff];
    for bad in [&wanted[..wanted.len() - 1], &[&wanted[..], b"x"].concat(), &endless, &[]] {
        assert_eq!(client.option(SET, bad)[0].0, INVALID);
    }
    assert_eq!(client.option(SET, &[0; 100_000])[0].0, 1 << 31 | 9);
    assert_eq!(client.option(LIST, &wanted), listed);
    client.option(7, &[0; 6]);
    assert_eq!(client.chunk(BLOCK_STATUS, 0, 1), einval());
    assert_eq!(Client::open(&scratch).request(BLOCK_STATUS, 0, 1, &[]), 22);
}

#[test]
fn a_read_only_disk_refuses_every_change() {
    let (scratch, bytes) = (Scratch::new(), pattern(3, 10_000));
    std::fs::write(scratch.0.join("image"), &bytes).unwrap();
    let _server = scratch.serve("--file image --read-only --isolate");
    let mut client = Client::greet(&scratch, 3);
    client.send_option(1, b"");
    assert_eq!((client.number(8), client.number(2)), (10_000, 0x10f));
    assert_eq!(client.request(WRITE, 0, 3, b"new"), 1);
    assert_eq!([TRIM, WRITE_ZEROES].map(|command| client.request(command, 0, 4096, &[])), [1, 1]);
    assert_eq!(client.request(FLUSH, 0, 0, &[]), 0);
    assert!(client.read(0, bytes.len()) == bytes);
}
