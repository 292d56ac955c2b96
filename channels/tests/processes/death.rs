//! A peer that dies.

use std::time::Duration;

use futures::future::{join, join_all};
use udi_channels::process::{self, Options};
use udi_channels::runtime::block_on;
use udi_channels::{Buf, CallError, Error, Pool, Status};

use crate::peer::{self, Peer, WriteCb, disk};
use crate::{LONG, Random, alone, baseline, eventually, resources};

#[test]
fn waits_for_room_for_a_call_and_for_a_reply_all_end_with_the_cause() {
    for options in [Options::new(), Options::new().untrusted()] {
        let (mut end, mut child) = block_on(options.spawn::<Peer>(peer::command(""))).unwrap();
        let client = end.sender();
        client.hang().wait().unwrap();
        let mut reply = client.inodes();
        std::thread::scope(|scope| {
            let waits = [
                scope.spawn(|| {
                    std::iter::repeat_with(|| client.note("", &[]).wait_timeout(LONG)).find_map(Result::err).unwrap()
                }),
                scope.spawn(|| end.recv(|_| ()).wait_timeout(LONG).unwrap_err()),
                scope.spawn(|| reply.wait_timeout(LONG).unwrap_err()),
                scope.spawn(|| futures::executor::block_on(client.inodes()).unwrap_err()),
            ];
            std::thread::sleep(Duration::from_millis(100));
            assert!(!waits.iter().any(|wait| wait.is_finished()));
            child.kill().unwrap();
            for error in waits.map(|wait| wait.join().unwrap()) {
                assert!(error.to_string().starts_with("the peer is gone: its process ended"), "{error}");
            }
        });
    }
}

#[test]
fn death_is_noticed_though_a_grandchild_holds_the_socket() {
    let ((mut output, writer), mut command) = (std::io::pipe().unwrap(), peer::command("heir"));
    command.stderr(writer);
    let (client, mut child) = block_on(process::spawn::<Peer>(command)).unwrap();
    std::io::Read::read_exact(&mut output, &mut [0]).unwrap();
    client.hang().wait().unwrap();
    child.kill().unwrap();
    assert_eq!(client.inodes().wait_timeout(LONG).unwrap_err().to_string(), "the peer is gone: its process ended");
}

/// `UDI_KILLS=1000` makes it the long run.
#[test]
fn every_request_ends_once_and_nothing_leaks_over_many_kills() {
    alone(|| {
        let kills: u64 = std::env::var("UDI_KILLS").map_or(60, |kills| kills.parse().unwrap());
        let pool = Pool::builder(24, 8192).shared().build().unwrap();
        let (before, mut random) = (baseline(), Random(1));
        let (mut acked, mut recovered, mut failed) = (0, 0, 0);
        for kill in 0..kills {
            let options = if kill % 4 == 3 { Options::new().untrusted() } else { Options::new() };
            let (control, mut child) = block_on(options.spawn::<Peer>(peer::command(""))).unwrap();
            let disk = control.channel().spawn::<disk::User>(0).unwrap();
            control.open(0).wait().unwrap();
            // Each writer goes on until its request comes back, and gives the number that were acked.
            let writer = async |lane: u64| {
                for count in 0.. {
                    let number = lane << 32 | count;
                    let mut data = if lane.is_multiple_of(4) {
                        Buf::zeroed(1 << (lane + 1).min(18))
                    } else {
                        pool.take(8192).await.unwrap()
                    };
                    let (len, byte) = (data.len(), (lane + count) as u8);
                    data.fill(byte);
                    match disk.write_req(WriteCb { number, data }).await {
                        Ok(ack) => assert_eq!(
                            (ack.cb.number, ack.cb.data.len(), ack.cb.data[0], ack.cb.data[1]),
                            (number, len, !byte, byte)
                        ),
                        Err(CallError::Exception(nak)) => {
                            assert!(
                                (nak.status, nak.cb.number) == (Status::TERMINATED, number)
                                    && nak.cb.data[..] == vec![byte; len]
                            );
                            return count;
                        }
                        Err(error) => panic!("{error}"),
                    }
                }
                unreachable!()
            };
            let giver = async {
                loop {
                    match control.keep(pool.take(1).await.unwrap()).await.and(control.drop_kept().await) {
                        Ok(()) => {}
                        Err(error) => return assert!(matches!(error, Error::Terminated(_)), "{error}"),
                    }
                }
            };
            let delay = Duration::from_micros(random.below(8000));
            let killer = std::thread::spawn(move || (std::thread::sleep(delay), child.kill().unwrap()));
            let load = udi_channels::runtime::timeout(LONG, join(join_all((0..20).map(writer)), giver));
            let (counts, ()) = block_on(load).unwrap();
            killer.join().unwrap();
            (acked, recovered, failed) = (acked + counts.iter().sum::<u64>(), recovered + counts.len(), failed + 1);
            assert_eq!(disk.channel().stats().in_flight, 0);
        }
        eventually(|| pool.available() == pool.count() && resources() == before);
        assert!(acked > kills);
        eprintln!("{kills} kills: {acked} writes acked, {recovered} recovered intact, {failed} other requests failed");
    });
}
