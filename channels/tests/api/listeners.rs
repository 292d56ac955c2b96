//! Sockets that others have made, abstract names, host names, and who has connected.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};

use futures::future::try_join;
use udi_channels::runtime::block_on;
use udi_channels::{Error, network, process};

use crate::links::LOOPBACK;
use crate::store::{Store, StoreServer};

#[test]
fn an_abstract_name_needs_no_file_and_is_free_again_afterwards() {
    let name = format!("\0udi-test-{}", std::process::id());
    let mut listener = process::listen::<StoreServer>(&name).unwrap();
    let in_use = process::listen::<StoreServer>(&name).unwrap_err().to_string();
    assert!(in_use.starts_with("cannot listen on @udi-test-") && in_use.contains("in use"), "{in_use}");
    block_on(try_join(process::connect::<Store>(&name), listener.accept())).unwrap();
    drop(listener);
    crate::eventually(|| process::listen::<StoreServer>(&name).is_ok());
}

#[test]
fn a_unix_socket_that_was_inherited_is_served_and_keeps_its_file() {
    let path = std::env::temp_dir().join(format!("udi-inherited-{}", std::process::id()));
    let socket = UnixListener::bind(&path).unwrap();
    let mut listener = process::Options::new().listen_on::<StoreServer>(socket).unwrap();
    block_on(try_join(process::connect::<Store>(&path), listener.accept())).unwrap();
    drop(listener);
    std::fs::remove_file(&path).unwrap();
}

#[test]
fn a_descriptor_of_the_wrong_kind_is_refused() {
    let connected = || OwnedFd::from(UnixStream::pair().unwrap().0);
    let file = || OwnedFd::from(std::fs::File::open("/dev/null").unwrap());
    for wrong in [connected(), file(), TcpListener::bind(LOOPBACK).unwrap().into()] {
        assert!(matches!(process::Options::new().listen_on::<StoreServer>(wrong.into()), Err(Error::Invalid(_))));
    }
    for wrong in [connected(), file()] {
        assert!(matches!(network::Options::new().listen_tcp_on::<StoreServer>(wrong.into()), Err(Error::Invalid(_))));
    }
}

#[test]
fn a_host_name_reaches_a_tcp_socket_that_was_inherited() {
    let options = network::Options::new();
    let mut listener = options.listen_tcp_on::<StoreServer>(TcpListener::bind(LOOPBACK).unwrap()).unwrap();
    for host in ["localhost", "127.0.0.1"] {
        let host = format!("{host}:{}", listener.local_addr().port());
        let ((_, link), _) = block_on(try_join(options.connect_tcp_host::<Store>(&host), listener.accept())).unwrap();
        assert_eq!(link.peer().unwrap().address, listener.local_addr());
    }
    let error = block_on(options.connect_tcp_host::<Store>("localhost")).unwrap_err().to_string();
    assert!(error.starts_with("cannot resolve \"localhost\" as host:port"), "{error}");
}

#[test]
fn a_client_is_named_when_it_is_refused_and_when_its_link_fails() {
    let options = network::Options::new();
    let mut listener = options.listen_tcp::<StoreServer>(LOOPBACK).unwrap();
    let mut browser = TcpStream::connect(listener.local_addr()).unwrap();
    browser.write_all(b"GET / HTTP/1.1\r\n").unwrap();
    assert!(matches!(block_on(listener.accept()), Err(Error::Mismatch(_))));
    assert_eq!(listener.last_peer().unwrap().address, browser.local_addr().unwrap());

    let (client, (mut end, link)) =
        block_on(try_join(options.connect_tcp::<Store>(listener.local_addr()), listener.accept())).unwrap();
    let peer = link.peer().unwrap().clone();
    assert_eq!(listener.last_peer(), Some(&peer));
    drop(client);
    for error in [block_on(link).unwrap_err(), end.recv(|_| ()).wait().unwrap_err()] {
        assert!(error.to_string().ends_with(&format!("[peer {}]", peer.address)), "{error}");
    }
}
