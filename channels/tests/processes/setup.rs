//! Listening, connecting, and who gets in.

use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::time::Duration;

use futures::future::try_join;
use udi_channels::process::{self, Options};
use udi_channels::runtime::block_on;
use udi_channels::{Buf, Error, Pool, Region};

use crate::peer::{self, Driver, Peer, PeerServer};
use crate::{LONG, Random, Scratch, alone, baseline, eventually, mock, resources};

#[test]
fn a_stale_socket_is_replaced_and_anything_else_is_left() {
    let Scratch(path) = &Scratch::new("stale");
    let refusal = || process::listen::<PeerServer>(path).unwrap_err().to_string();
    std::fs::write(path, "precious").unwrap();
    assert!(refusal().starts_with("cannot listen on") && std::fs::read(path).unwrap() == b"precious");
    std::fs::remove_file(path).unwrap();

    drop(std::os::unix::net::UnixListener::bind(path).unwrap());
    // A child that another test is starting may hold the old socket until it has run `exec`.
    let mut listener = None;
    eventually(|| (listener = process::listen::<PeerServer>(path).ok(), listener.is_some()).1);
    assert!(refusal().contains("in use"));
    block_on(try_join(process::connect::<Peer>(path), listener.as_mut().unwrap().accept())).unwrap();
    drop(listener);
    assert!(
        !path.exists()
            && block_on(process::connect::<Peer>(path)).unwrap_err().to_string().starts_with("cannot connect to")
    );
}

#[test]
fn silent_clients_hold_up_no_other() {
    let Scratch(path) = &Scratch::new("silent");
    let mut listener = Options::new().handshake_timeout(LONG).listen::<PeerServer>(path).unwrap();
    let _silent: Vec<_> = (0..130).map(|_| UnixStream::connect(path).unwrap()).collect();
    let region = Region::new(Driver::default()).keep_alive().spawn();
    for byte in 0..20 {
        let (client, (server, who)) =
            block_on(try_join(process::connect::<Peer>(path), listener.accept_from())).unwrap();
        region.local().serve(server);
        assert_eq!((who.pid, client.stamp(Buf::zeroed(1), byte).wait().unwrap().0[0]), (std::process::id(), byte));
    }
    let (_silent, socket) = UnixStream::pair().unwrap();
    assert!(matches!(
        block_on(Options::new().handshake_timeout(Duration::from_millis(20)).adopt::<Peer>(socket)),
        Err(Error::TimedOut)
    ));
}

#[test]
fn a_client_that_goes_at_any_byte_of_the_handshake_leaves_the_listener_working() {
    let Scratch(path) = &Scratch::new("partial");
    let (mut listener, bytes) = (process::listen::<PeerServer>(path).unwrap(), mock::hello::<Peer>());
    for len in 1..=bytes.len() {
        mock::greet(&UnixStream::connect(path).unwrap(), &bytes[..len]);
        assert!(block_on(listener.accept()).unwrap_err().to_string().contains("during the handshake"));
    }
    block_on(try_join(process::connect::<Peer>(path), listener.accept())).unwrap();
}

#[test]
fn a_server_killed_at_any_moment_of_set_up_blocks_no_restart() {
    alone(|| {
        let (Scratch(path), mut random) = (&Scratch::new("restart"), Random(3));
        let start = || peer::command(&format!("listen {}", path.display())).spawn().unwrap();
        let call = || block_on(process::connect::<Peer>(path)).and_then(|client| client.inodes().wait_timeout(LONG));
        for _ in 0..60 {
            let (mut server, delay) = (start(), Duration::from_micros(random.below(6000)));
            let killer =
                std::thread::spawn(move || (std::thread::sleep(delay), server.kill().unwrap(), server.wait().unwrap()));
            while !killer.is_finished() {
                assert!(!matches!(call(), Err(Error::TimedOut)));
            }
            let mut server = start();
            eventually(|| call().is_ok());
            server.kill().unwrap();
            server.wait().unwrap();
        }
    });
}

#[test]
fn another_version_or_abi_is_refused_by_name() {
    for (at, byte, cause) in [
        (4, 2, "format version 2"),
        (10, u8::from(cfg!(target_endian = "little")), "the peer's ABI is"),
        (0, 0, "does not speak"),
    ] {
        let ((socket, theirs), mut hello) = (UnixStream::pair().unwrap(), mock::hello::<Peer>());
        hello[at] = byte;
        mock::greet(&socket, &hello);
        let error = block_on(process::adopt::<PeerServer>(theirs)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn another_user_needs_a_rule_and_is_untrusted() {
    const NOBODY: u32 = 65534;
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: only root can start a process as another user");
    }
    let spawn = |options: Options| {
        let mut command = peer::command("");
        command.uid(NOBODY).gid(NOBODY);
        block_on(options.spawn::<Peer>(command))
    };
    assert_eq!(spawn(Options::new()).unwrap_err().to_string(), "the peer runs as user 65534, and no rule lets it in");
    assert!(spawn(Options::new().allow(|who| who.gid == 1)).is_err());

    let ((client, _child), pool) =
        (spawn(Options::new().allow(|who| who.uid == NOBODY)).unwrap(), Pool::builder(1, 8).shared().build().unwrap());
    let buf = pool.try_take(8).unwrap();
    let inode = peer::inode_of(&buf);
    assert_eq!(client.stamp(buf, 1).wait().unwrap().0[..], [1; 8]);
    assert!(inode != 0 && !client.inodes().wait().unwrap().contains(&inode));
}

#[test]
fn a_child_that_cannot_start_or_never_answers_is_an_error() {
    let error =
        |program| block_on(process::spawn::<Peer>(std::process::Command::new(program))).unwrap_err().to_string();
    assert!(error("/no/such/program").starts_with("cannot start /no/such/program"));
    assert!(error("true").contains("during the handshake"));
    assert!(matches!(block_on(process::parent::<Peer>()), Err(Error::Invalid(_))));
}

#[test]
fn running_out_of_descriptors_or_memory_is_an_error_and_leaks_nothing() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    alone(|| {
        let (before, usual) = (baseline(), getrlimit(Resource::Nofile));
        let converse = || {
            let (first, second) = UnixStream::pair()?;
            let (client, server) =
                block_on(try_join(process::adopt::<Peer>(first), process::adopt::<PeerServer>(second)))?;
            let region = Region::new(Driver::default()).serve(server).spawn();
            let kept = client
                .channel()
                .spawn_loose(0)
                .and_then(|_spawned| client.keep(Buf::zeroed(1 << 20)).wait_timeout(LONG));
            drop(client);
            region.wait().and(kept)
        };
        let outcomes = (0..60).map(|spare| {
            setrlimit(Resource::Nofile, Rlimit { current: Some(before[0] as u64 + spare), ..usual }).unwrap();
            let outcome = converse();
            setrlimit(Resource::Nofile, usual).unwrap();
            assert!(!matches!(outcome, Err(Error::TimedOut)));
            eventually(|| resources() == before);
            outcome.is_ok()
        });
        assert!(matches!(outcomes.collect::<Vec<_>>()[..], [false, .., true]));

        assert!(matches!(Pool::builder(1 << 20, 1 << 30).shared().build(), Err(Error::Io(_))));
        (0..500).for_each(|_| converse().unwrap());
        eventually(|| resources() == before);
    });
}
