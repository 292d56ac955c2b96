//! Mutual TLS, with certificates that `openssl` makes for the test.

use std::process::Command;

use futures::future::join;
use udi_channels::Region;
use udi_channels::network::{Options, Tls};
use udi_channels::runtime::block_on;

use crate::store::{Memory, Store, StoreServer};

/// A self-signed certificate for `name`, and its key.
fn identity(name: &str) -> Vec<u8> {
    let arguments =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -addext basicConstraints=CA:FALSE";
    let names = ["-subj".into(), format!("/CN={name}"), "-addext".into(), format!("subjectAltName=DNS:{name}")];
    let output =
        Command::new("openssl").args(arguments.split(' ')).args(names).output().expect("this test needs openssl");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
fn each_side_checks_the_other() {
    let [server, client, stranger] = ["server.test", "client.test", "client.test"].map(identity);
    let tls = |own: &[u8], accepts: &[u8]| Tls::from_pem(own, own, accepts).unwrap();
    let mut listener =
        Options::new().listen_tls::<StoreServer>(crate::links::LOOPBACK, &tls(&server, &client)).unwrap();
    let address = listener.local_addr();
    let mut meet =
        |name, tls| block_on(join(Options::new().connect_tls::<Store>(address, name, &tls), listener.accept()));

    for (name, own, accepts) in
        [("server.test", &stranger, &server), ("server.test", &client, &stranger), ("other.test", &client, &server)]
    {
        let (connected, accepted) = meet(name, tls(own, accepts));
        let causes = format!("{} / {}", connected.unwrap_err(), accepted.unwrap_err());
        assert!(causes.contains("invalid peer certificate"), "{causes}");
    }
    let (Ok((end, there)), Ok((served, back))) = meet("server.test", tls(&client, &server)) else { panic!("refused") };
    there.spawn();
    back.spawn();
    Region::new(Memory::default()).serve(served).spawn();
    end.put("key", &[7; 30_000]).wait().unwrap();
    assert_eq!(end.get("key").wait().unwrap().unwrap(), [7; 30_000]);

    assert!(Tls::from_pem(&client, &server, &server).unwrap_err().to_string().contains("bad TLS key"));
    assert!(Tls::from_pem(b"", &client, &server).unwrap_err().to_string().contains("no PEM certificate"));
}
