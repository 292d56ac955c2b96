//! The block stack, as its clients and its operator see it.
#![cfg(target_os = "linux")]

mod nbd_support;

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use nbd_support::client::{Client, DISCONNECT, FLUSH, FUA, NO_HOLE, READ, TRIM, WRITE, WRITE_ZEROES};
use nbd_support::{SIZE, Scratch, eventually, has_ended, on_every_stack, pattern, with_image};

const MIB: usize = 1 << 20;
const EINVAL: u64 = 22;
const ENOSPC: u64 = 28;
const ERROR: u64 = 1 << 31;

#[test]
fn options_describe_the_export() {
    let scratch = Scratch::new();
    let _server = scratch.serve("--size 3K");
    let export = [0, 0, 0, 0, 0, 0, 12, 0, 0x01, 0x6d];
    let mut client = Client::greet(&scratch, 3);
    assert_eq!(client.option(3, &[]), [(2, vec![0; 4]), (1, vec![])]);
    let sizes = vec![0, 3, 0, 0, 0, 1, 0, 0, 16, 0, 2, 0, 0, 0];
    let info = [(3, [&[0, 0][..], &export].concat()), (3, sizes), (1, vec![])];
    assert_eq!(client.option(6, b"\0\0\0\x01x\0\x02\0\x09\0\x03"), info);
    assert_eq!(client.option(2, &[]), [(1, vec![])]);
    assert!(client.is_dropped());

    for (flags, padding) in [(1, 124), (3, 0)] {
        let mut client = Client::greet(&scratch, flags);
        client.send_option(1, b"any");
        assert_eq!(client.take(10 + padding), [&export[..], &vec![0; padding]].concat());
        assert_eq!(client.read(0, 3072), [0; 3072]);
    }
}

#[test]
fn a_bad_option_is_refused_and_negotiation_goes_on() {
    let scratch = Scratch::new();
    let _server = scratch.serve("--size 1M");
    let mut client = Client::greet(&scratch, 3);
    let cases: [(u32, &[u8], u64); 7] = [
        (5, &[], 1),
        (999, &[1; 100_000], 1),
        (3, b"x", 3),
        (7, &[], 3),
        (7, &[0xff; 6], 3),
        (7, &[0, 0, 0, 0, 0, 2, 0, 3], 3),
        (7, &[0; 100_000], 9),
    ];
    for (option, data, error) in cases {
        assert_eq!(client.option(option, data)[0].0, ERROR | error, "option {option} of {} bytes", data.len());
    }
    assert_eq!(client.option(7, &[0; 6]).len(), 2);
    assert_eq!(client.read(0, 1), [0]);
}

#[test]
fn a_client_that_breaks_the_framing_is_dropped_alone() {
    let scratch = Scratch::new();
    let _server = scratch.serve("--size 1M");
    let mut good = Client::open(&scratch);
    assert!(Client::greet(&scratch, 7).is_dropped());
    for mut bad in [Client::greet(&scratch, 3), Client::open(&scratch)] {
        bad.put(&[0x55; 28]);
        assert!(bad.is_dropped());
    }
    assert_eq!(good.read(0, 1), [0]);
}

#[test]
fn every_command_does_its_work() {
    on_every_stack(|scratch, _server| {
        let (mut client, mut model) = (Client::open(scratch), pattern(1, 32 * MIB));
        client.write(3, &model);
        assert_eq!(client.request(WRITE | FUA, 13, 5, b"hello"), 0);
        model[10..15].copy_from_slice(b"hello");
        let zeroings =
            [(TRIM, 100, 9000), (WRITE_ZEROES | FUA, MIB + 1, MIB), (WRITE_ZEROES | NO_HOLE, 5 * MIB, 2 * MIB + 7)];
        for (command, at, len) in zeroings {
            assert_eq!(client.request(command, at as u64 + 3, len, &[]), 0);
            model[at..at + len].fill(0);
        }
        for command in [FLUSH, READ, WRITE, TRIM, WRITE_ZEROES] {
            assert_eq!(client.request(command, 0, 0, &[]), 0);
        }
        assert!(Client::open(scratch).read(3, 32 * MIB) == model);
        // These carry no payload, so the limit on payloads does not hold for them.
        assert_eq!(client.request(WRITE_ZEROES, 0, SIZE as usize, &[]), 0);
        assert_eq!(client.read(3, 100), [0; 100]);
    });
}

#[test]
fn a_bad_request_gets_its_error_and_changes_nothing() {
    on_every_stack(|scratch, _server| {
        let mut client = Client::open(scratch);
        for (offset, len) in [(SIZE, 1), (SIZE - MIB as u64, MIB + 1), (u64::MAX, 2)] {
            assert_eq!(client.request(READ, offset, len, &[]), EINVAL);
            assert_eq!(client.request(TRIM, offset, len, &[]), EINVAL);
            assert_eq!(client.request(WRITE_ZEROES, offset, len, &[]), ENOSPC);
            assert_eq!(client.request(WRITE, offset, len, &vec![1; len]), ENOSPC);
        }
        assert_eq!(client.request(READ, 0, 32 * MIB + 1, &[]), EINVAL);
        assert_eq!(client.request(WRITE, 0, 32 * MIB + 1, &vec![1; 32 * MIB + 1]), EINVAL);
        assert_eq!(client.request(WRITE | NO_HOLE, 0, 1, &[1]), EINVAL);
        assert_eq!(client.request(READ | 1 << 31, 0, 1, &[]), EINVAL);
        assert_eq!(client.request(99, 0, 1, &[]), EINVAL);
        assert!(client.read(0, MIB) == [0; MIB] && client.read(SIZE - MIB as u64, MIB) == [0; MIB]);
    });
}

#[test]
fn requests_before_a_disconnect_are_answered() {
    on_every_stack(|scratch, _server| {
        let mut client = Client::open(scratch);
        for cookie in 0..100 {
            client.send(WRITE, cookie, cookie, 1);
            client.put(&[cookie as u8]);
        }
        client.send(DISCONNECT, 0, 0, 0);
        let mut replies: Vec<_> = (0..100).map(|_| client.reply()).collect();
        replies.sort();
        assert_eq!(replies, Vec::from_iter((0..100).map(|cookie| (0, cookie))));
        assert!(client.is_dropped());
        assert_eq!(Client::open(scratch).read(0, 100), Vec::from_iter(0..100));
    });
}

#[test]
fn an_image_is_read_and_written_in_place() {
    let (scratch, mut model) = (Scratch::new(), pattern(2, 4 * MIB + 1));
    let image = scratch.0.join("image");
    std::fs::write(&image, &model).unwrap();
    let (_server, blocks) = (scratch.serve("--file image"), || image.metadata().unwrap().blocks());
    let mut client = Client::open(&scratch);
    assert!(client.read(0, model.len()) == model);
    client.write(4 * MIB as u64, b"!");
    assert_eq!(client.request(WRITE_ZEROES | NO_HOLE | FUA, 0, MIB, &[]), 0);
    assert!(blocks() >= 4 * MIB as u64 / 512, "NO_HOLE made a hole");
    model[4 * MIB] = b'!';
    model[..MIB].fill(0);
    assert!(std::fs::read(&image).unwrap() == model);
}

#[test]
fn clients_that_stall_or_vanish_harm_no_other() {
    on_every_stack(|scratch, server| {
        let mut good = Client::open(scratch);
        good.write(0, b"before");
        let descriptors = server.descriptors();
        let mut bad = vec![Client::greet(scratch, 3)];
        for len in [4096, 4096, 4096, 32 * MIB] {
            let (mut deaf, mut mute) = (Client::open(scratch), Client::open(scratch));
            (0..200).for_each(|cookie| deaf.send(READ, cookie, 0, len));
            mute.send(WRITE, 0, 0, len);
            mute.put(&vec![1; len - 1]);
            bad.extend([deaf, mute]);
        }
        assert_eq!(good.read(0, 32 * MIB)[..7], *b"before\0");
        drop(bad);
        eventually("their sockets and pools are gone", || server.descriptors() <= descriptors);
        assert_eq!(good.read(0, 7), b"before\0");
    });
}

/// Writes 16 extents at once and reads them back at once, in a part of the disk of its own.
fn write_and_verify(client: &mut Client, lane: u64, round: u64) {
    let place = |slot: u64| (lane * 16 + slot) << 19;
    let data: Vec<_> =
        (0..16).map(|slot| pattern(place(slot) + round, [512, 4096, 70_001, 300_000][slot as usize % 4])).collect();
    for command in [WRITE, READ] {
        for (slot, bytes) in (0..).zip(&data) {
            client.send(command, slot, place(slot), bytes.len());
            client.put(if command == WRITE { bytes } else { &[] });
        }
        let mut unanswered: Vec<_> = data.iter().map(Some).collect();
        for _ in &data {
            let (error, slot) = client.reply();
            assert_eq!(error, 0);
            let bytes = unanswered[slot as usize].take().expect("a request was answered twice");
            assert!(command == WRITE || client.take(bytes.len()) == *bytes, "wrong bytes in round {round}");
        }
    }
}

#[test]
fn several_connections_work_at_once() {
    on_every_stack(|scratch, _server| {
        std::thread::scope(|scope| {
            for (lane, mut client) in (0..8).map(|lane| (lane, Client::open(scratch))) {
                scope.spawn(move || (0..5).for_each(|round| write_and_verify(&mut client, lane, round)));
            }
        });
    });
}

#[test]
fn more_connections_than_a_channel_shares_pools_still_work() {
    let scratch = Scratch::new();
    let _server = scratch.serve("--size 64M --isolate");
    let mut clients: Vec<_> = (0..40).map(|_| Client::open(&scratch)).collect();
    clients.iter_mut().zip(0..).for_each(|(client, round)| write_and_verify(client, 0, round));
}

#[test]
fn killing_the_disk_driver_under_load_loses_nothing() {
    on_every_stack(|scratch, server| {
        if server.disk.is_none() {
            return;
        }
        Client::open(scratch).write(SIZE - 4, b"kept");
        let (rounds, is_over) = (&AtomicUsize::new(0), &AtomicBool::new(false));
        std::thread::scope(|scope| {
            let load = |lane| {
                let mut client = Client::open(scratch);
                scope.spawn(move || {
                    while !is_over.load(Relaxed) {
                        write_and_verify(&mut client, lane, rounds.fetch_add(1, Relaxed) as u64);
                    }
                })
            };
            let loads = [0, 1, 2].map(load);
            // Moved here, so that a panic drops it and so ends the loads.
            let mut server = server;
            for kill in 0..30 {
                // Every third kill strikes a driver that is still starting.
                let goal = rounds.load(Relaxed) + if kill % 3 == 2 { 0 } else { 4 };
                eventually("the load goes on", || {
                    rounds.load(Relaxed) >= goal || loads.iter().any(|load| load.is_finished())
                });
                server.kill_disk();
            }
            is_over.store(true, Relaxed);
            loads.into_iter().for_each(|load| load.join().unwrap());
            assert_eq!(Client::open(scratch).read(SIZE - 4, 4), b"kept");
        });
    });
}

#[test]
fn no_thread_runs_when_it_is_idle() {
    on_every_stack(|scratch, server| {
        let mut client = Client::open(scratch);
        write_and_verify(&mut client, 0, 0);
        eventually("every thread stays asleep", || {
            let before = server.activity();
            std::thread::sleep(Duration::from_millis(500));
            before == server.activity() && !before.iter().any(|line| line.contains("running"))
        });
    });
}

#[test]
fn a_stale_socket_is_replaced_and_nothing_else_is() {
    let scratch = Scratch::new();
    let server = scratch.serve("--size 1M --isolate");
    Client::open(&scratch).write(0, b"first");
    assert!(scratch.refusal("--size 1M").contains("another server is listening"));
    assert_eq!(Client::open(&scratch).read(0, 5), b"first");

    let disk = server.disk.unwrap();
    drop(server);
    eventually("the disk driver follows its parent", || has_ended(disk));
    assert!(scratch.socket().exists());
    let _server = scratch.serve("--size 1M");
    assert_eq!(Client::open(&scratch).read(0, 5), [0; 5]);

    let other = Scratch::new();
    std::fs::write(other.socket(), "precious").unwrap();
    assert!(other.refusal("--size 1M").contains("is not a socket"));
    assert_eq!(std::fs::read(other.socket()).unwrap(), b"precious");
}

#[test]
fn bad_arguments_name_their_cause() {
    let scratch = with_image();
    std::fs::write(scratch.0.join("empty"), "").unwrap();
    let image = std::fs::File::open(scratch.0.join("image")).unwrap();
    image.lock().unwrap();
    for (arguments, cause) in [
        ("", "--size <SIZE>|--file <IMAGE>"),
        ("--size 1M --file image", "cannot be used with"),
        ("--size 0", "at least one byte"),
        ("--size 1.5", "whole bytes"),
        ("--size G", "expected a number"),
        ("--size 1.2.3G", "expected a number"),
        ("--size 1Gi7", "expected a number"),
        ("--size 1M --isolate --heartbeat 0", "above 0"),
        ("--size 1M --heartbeat 1", "--isolate"),
        ("--size 99999999T", "smaller than"),
        ("--file missing --isolate", "cannot serve missing: No such file"),
        ("--file empty", "it is empty"),
        ("--file .", "Is a directory"),
        ("--file image", "locked"),
    ] {
        let message = scratch.refusal(arguments);
        assert!(message.contains(cause), "{arguments}: {message}");
    }
}
