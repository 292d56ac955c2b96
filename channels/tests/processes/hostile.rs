//! An untrusted peer that breaks the rules closes its own channel, and does no more.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use rustix::fs::SealFlags;
use udi_channels::mei::Value;
use udi_channels::process::{self, Options};
use udi_channels::runtime::block_on;
use udi_channels::{Buf, End, Error, Region};

use crate::mock::{self, INWARD, MEMORY, Mock, OUTWARD, frame, memfd};
use crate::peer::{Driver, Peer, PeerCall, PeerServer};
use crate::{LONG, Random, alone, baseline, eventually, resources};

fn note() -> Vec<u8> {
    frame(1, vec![Value::Text("é".repeat(20)), Value::List(vec![Value::Unsigned(7); 9])])
}

fn keep() -> Vec<u8> {
    frame(5, vec![Value::Handle(0)])
}

/// A buffer of `len` bytes at the start of a new pool of 4096.
fn lent(len: u64) -> [u64; 8] {
    [2, 0, len, 0, 0, 0, 4096, 4096]
}

fn verdict(end: &mut End<PeerServer>) -> String {
    let mut held = Vec::new();
    let mut hold = |call: PeerCall<'_>| {
        if let PeerCall::Keep { buf, reply } = call {
            held.push((buf, reply))
        }
    };
    std::iter::repeat_with(|| end.recv(&mut hold).wait_timeout(LONG)).find_map(Result::err).unwrap().to_string()
}

#[test]
fn each_broken_rule_has_its_error() {
    type Misdeed = fn(&mut Mock);
    fn with_pool(mock: &mut Mock, len: u64, seals: SealFlags, handle: [u64; 8]) {
        mock::pass(&mock.socket, 2, memfd(len, seals).as_fd());
        mock.commit(&keep(), &[handle]);
    }
    let misdeeds: [(Misdeed, &str); 16] = [
        (|mock| (mock.commit(&note(), &[]), mock.poke(OUTWARD + 512, &[0xff; 4])).1, "length does not fit the ring"),
        (|mock| mock.poke(OUTWARD + 512 + 7, &[0xa5]), "skips to a slot"),
        (|mock| (mock.commit(&note(), &[]), mock.poke(OUTWARD + 512 + 8, &[2])).1, "format version 2"),
        (|mock| (mock.commit(&note(), &[]), mock.poke(OUTWARD + 512 + 41, &[0xff])).1, "pointer at byte"),
        (|mock| _ = mock.commit(&keep(), &[[99; 8]]), "no known kind"),
        (|mock| _ = mock.commit(&keep(), &[[9; 8]]), "before its carrier"),
        (|mock| _ = mock.commit(&keep(), &[[1, 0, 1 << 40, 0, 0, 0, 0, 0]]), "more bytes of buffers"),
        (|mock| _ = mock.commit(&keep(), &[[3, 0, 1, 0, 0, 0, 0, 0]]), "was not lent"),
        (|mock| _ = mock.commit(&keep(), &[lent(1)]), "descriptor that was not sent"),
        (|mock| with_pool(mock, 4096, SealFlags::empty(), lent(1)), "not a sealed memfd"),
        (|mock| with_pool(mock, 100, SealFlags::SHRINK, lent(1)), "shorter than stated"),
        (|mock| with_pool(mock, 4096, SealFlags::SHRINK, [2, 0, 8, 0, 0, 4096, 4096, 4096]), "outside its pool"),
        (
            |mock| with_pool(mock, 1 << 30, SealFlags::SHRINK, [2, 0, 8, 0, 0, 0, 4096, 1 << 30]),
            "more memory than it may",
        ),
        (|mock| with_pool(mock, 4096, SealFlags::SHRINK, [4, 0, 8, 0, 0, 0, 0, 0]), "not a sealed memfd"),
        (|mock| (0..9).for_each(|_| _ = mock.commit(&keep(), &[[1, 0, 0, 0, 0, 0, 0, 0]])), "too many requests"),
        (
            |mock| (0..3).for_each(|_| _ = mock.commit(&keep(), &[[1, 0, 400_000, 0, 0, 0, 0, 0]])),
            "more memory than allowed",
        ),
    ];
    for (misdeed, cause) in misdeeds {
        let (mut mock, mut end) = Mock::connect(Options::new().max_buffered(1 << 20));
        misdeed(&mut mock);
        let verdict = verdict(&mut end);
        assert!(verdict.contains(cause), "{cause}: {verdict}");
    }
}

#[test]
fn a_false_head_or_unread_answers_close_the_channel() {
    for (head, cause) in [(1u64 << 40, "head is outside"), (0, "does not read the answers")] {
        let (mut mock, mut end) = Mock::connect(Options::new());
        mock.poke(INWARD, &head.to_ne_bytes());
        let mut serve = || {
            mock.commit(&frame(2, vec![]), &[]);
            end.recv(|call| {
                if let PeerCall::Inodes { reply } = call {
                    reply.send(vec![])
                }
            })
            .wait_timeout(LONG)
        };
        let error = (0..1000).find_map(|_| serve().err()).unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn the_memory_cannot_be_shrunk_and_unsealed_memory_is_refused() {
    let (mock, _end) = Mock::connect(Options::new());
    assert!(mock.memory.set_len(0).is_err());

    let (socket, theirs) = UnixStream::pair().unwrap();
    mock::greet(&socket, &mock::hello::<PeerServer>());
    mock::pass(&socket, 2, memfd(MEMORY, SealFlags::empty()).as_fd());
    assert!(matches!(
        block_on(process::adopt::<Peer>(theirs)),
        Err(Error::Protocol("shared memory is not a sealed memfd"))
    ));
}

#[test]
fn a_small_sealed_buffer_does_not_stay_mapped() {
    let (mut mock, mut end) = Mock::connect(Options::new());
    let file = memfd(1, SealFlags::SHRINK | SealFlags::WRITE);
    mock::pass(&mock.socket, 2, file.as_fd());
    mock.commit(&keep(), &[[4, 0, 1, 0, 0, 0, 0, 0]]);
    let take = |call: PeerCall<'_>| if let PeerCall::Keep { buf, .. } = call { Some(buf) } else { None };
    let buf = end.recv(take).wait_timeout(LONG).unwrap().unwrap();
    let inode = format!(" {} ", std::os::unix::fs::MetadataExt::ino(&file.metadata().unwrap()));
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    assert!(!maps.lines().any(|line| line.contains(&inode) && line.contains("memfd:mock")));
    assert_eq!(buf[..], [0]);
}

#[test]
fn a_peer_may_send_only_so_many_descriptors_ahead() {
    let (mock, mut end) = Mock::connect(Options::new().max_descriptors(3));
    (0..4).for_each(|_| mock::pass(&mock.socket, 2, mock.memory.as_fd()));
    assert!(verdict(&mut end).contains("more descriptors ahead of its calls"));
}

#[test]
fn a_peer_of_version_1_may_open_only_so_many_channels() {
    let (mut mock, mut end) = Mock::connect(Options::new().max_channels(0));
    mock.commit(&keep(), &[[6, 4096, 8, 0, 0, 0, 0, 0]]);
    assert!(verdict(&mut end).contains("more channels than it may"));
}

#[test]
fn scribbling_on_rings_frames_and_handles_harms_no_other_channel() {
    alone(|| {
        let (before, mut random) = (baseline(), Random(5));
        let (honest, end) = udi_channels::channel::<Peer>();
        let region = Region::new(Driver::default()).serve(end).spawn();
        let mut closed = 0;
        for _ in 0..400 {
            let (mut mock, end) = Mock::connect(Options::new().max_buffer(1 << 20));
            let (channel, pool) = (end.channel().clone(), memfd(4096, SealFlags::SHRINK));
            region.local().serve(end);
            mock::pass(&mock.socket, 2, pool.as_fd());
            for step in 0..40 {
                let stamp = frame(3, vec![Value::Handle(0), Value::Unsigned(1)]);
                let at = if step % 2 == 1 {
                    mock.commit(&note(), &[])
                } else {
                    mock.commit(&stamp, &[[2, 0, 64, step, 0, 0, 4096, if step == 0 { 4096 } else { 0 }]])
                };
                // Mostly the slot that is being read, and sometimes a control word or anything at all.
                let targets = [
                    at + 8 + random.below(152),
                    at + 64 + random.below(64),
                    [INWARD, OUTWARD][random.below(2) as usize] + 128 * random.below(4),
                    random.below(MEMORY),
                ];
                mock.poke(targets[random.below(4) as usize].min(MEMORY - 1), &[random.below(256) as u8]);
                std::os::unix::fs::FileExt::write_at(&pool, &[step as u8; 64], 0).unwrap();
                (0..3)
                    .take_while(|_| !mock.is_drained() && !channel.is_closed())
                    .for_each(|_| std::thread::sleep(std::time::Duration::from_micros(20)));
            }
            closed += usize::from(channel.is_closed());
            assert_eq!(honest.stamp(Buf::zeroed(1), 3).wait_timeout(LONG).unwrap().0[0], 3);
        }
        drop(honest);
        let notes = region.wait().unwrap().notes;
        assert!(closed > 100 && notes > 100, "{closed} channels closed, and {notes} calls got through");
        eventually(|| resources() == before);
    });
}
