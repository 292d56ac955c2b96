//! Mutual TLS, with certificates that `openssl` makes for the test.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use futures::future::join;
use udi_channels::Region;
use udi_channels::network::{Options, Tls};
use udi_channels::runtime::block_on;
use udi_channels::service::{Reconnect, Server};

use crate::servers::{Glass, Mirror, MirrorServer};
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
        assert!(causes.contains("invalid peer certificate") && causes.contains("received fatal alert"), "{causes}");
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

/// A directory for `openssl` to work in, which goes when this is dropped.
struct Workshop(PathBuf);

impl Workshop {
    fn new(name: &str) -> Self {
        let directory = std::env::temp_dir().join(format!("udi-tls-{}-{name}", std::process::id()));
        std::fs::create_dir(&directory).unwrap();
        Self(directory)
    }

    /// Gives the script's standard output.
    fn run(&self, script: &str) -> Vec<u8> {
        let output = Command::new("sh").args(["-ec", script]).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    /// With the files of the manual's recipe: `ca`, `server` and `client`, each as `.pem` and `.key`.
    fn with_recipe(name: &str) -> Self {
        let manual = include_str!("../../../docs/certificates.md");
        let recipe = manual.split("```sh").nth(1).unwrap().split("```").next().unwrap();
        let workshop = Self::new(name);
        workshop.run(recipe);
        workshop
    }

    fn tls(&self, chain: &str, key: &str, authorities: &str) -> Result<Tls, udi_channels::Error> {
        let [chain, key, authorities] = [chain, key, authorities].map(|files| self.run(&format!("cat {files}")));
        Tls::from_pem(&chain, &key, &authorities)
    }
}

impl Drop for Workshop {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

/// Links the two, and gives the server's error if there is one.
fn meet(server: &Tls, client: &Tls) -> Result<(), String> {
    let mut listener = Options::new().listen_tls::<StoreServer>(crate::links::LOOPBACK, server).unwrap();
    let options = Options::new();
    let connect = options.connect_tls::<Store>(listener.local_addr(), "server.example", client);
    let (connected, accepted) = block_on(join(connect, listener.accept()));
    assert_eq!(connected.is_ok(), accepted.is_ok());
    accepted.map(drop).map_err(|error| error.to_string())
}

#[test]
fn a_client_whose_certificate_has_expired_cannot_come_back() {
    const LIFE: u64 = 5;
    let workshop = Workshop::with_recipe("expiry");
    let server = workshop.tls("server.pem", "server.key", "ca.pem").unwrap();
    // Only `openssl ca` can make a certificate that lives for less than a day.
    workshop.run(&format!(
        "printf '[ca]\\ndefault_ca=own\\n[own]\\ndatabase=index\\nserial=serial\\npolicy=any\\n[any]\\ncommonName=supplied' > config
         printf 'subjectAltName=DNS:brief.example' > extensions
         touch index
         openssl req -new -key client.key -subj /CN=brief.example -out request
         openssl ca -batch -config config -cert ca.pem -keyfile ca.key -in request -out brief.pem -outdir . \\
             -md sha256 -rand_serial -extfile extensions -enddate $(date -u -d '{LIFE} seconds' +%Y%m%d%H%M%SZ)"
    ));
    let issued = Instant::now();
    let client = workshop.tls("brief.pem", "client.key", "ca.pem").unwrap();
    meet(&server, &client).unwrap();
    std::thread::sleep(Duration::from_secs(LIFE + 1).saturating_sub(issued.elapsed()));
    let refusal = meet(&server, &client).unwrap_err();
    assert!(refusal.contains("expired"), "{refusal}");
}

#[test]
fn byte_order_marks_change_nothing() {
    let workshop = Workshop::with_recipe("marks");
    workshop.run(r"printf '\357\273\277' > mark");
    std::fs::write(workshop.0.join("other.pem"), identity("other.test")).unwrap();
    // Files that each start with one are often joined into a bundle.
    let server = workshop.tls("mark server.pem", "mark server.key", "mark ca.pem mark other.pem").unwrap();
    let client = workshop.tls("mark client.pem", "mark client.key", "mark other.pem mark ca.pem").unwrap();
    meet(&server, &client).unwrap();
}

#[test]
fn common_mistakes_with_certificates_are_named() {
    let workshop = Workshop::with_recipe("mistakes");
    workshop.run(
        "openssl pkcs8 -topk8 -in server.key -passout pass:secret -out encrypted.key
         openssl ec -in server.key -aes256 -passout pass:secret -out traditional.key",
    );
    // Newer releases of `openssl` no longer make version 1 certificates unless told to.
    workshop.run(
        "openssl req -new -x509v1 -key server.key -subj /CN=old -out old.pem ||
         openssl req -new -key server.key -subj /CN=old | openssl x509 -req -signkey server.key -out old.pem",
    );
    let cases = [
        ("server.pem", "encrypted.key", "it is encrypted"),
        ("server.pem", "traditional.key", "it is encrypted"),
        ("server.pem", "server.pem", "no PEM private key"),
        ("ca.pem server.pem", "server.key", "own certificate must come first"),
        ("server.pem ca.pem", "client.key", "goes with no certificate"),
        ("old.pem", "server.key", "version 1"),
    ];
    for (chain, key, cause) in cases {
        let error = workshop.tls(chain, key, "ca.pem").unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn each_side_learns_the_others_verified_names() {
    let [server, client] = ["localhost", "client.test"].map(identity);
    let tls = |own: &[u8], accepts: &[u8]| Tls::from_pem(own, own, accepts).unwrap();
    let options = Options::new();
    let socket = std::net::TcpListener::bind(crate::links::LOOPBACK).unwrap();
    let mut listener = options.listen_tls_on::<StoreServer>(socket, &tls(&server, &client)).unwrap();
    let host = format!("localhost:{}", listener.local_addr().port());
    // A health check says nothing, not even to TLS.
    drop(std::net::TcpStream::connect(listener.local_addr()).unwrap());

    let own = tls(&client, &server);
    let (connected, accepted) = block_on(join(options.connect_tls_host::<Store>(&host, &own), listener.accept()));
    let ((_client, there), (_server, back)) = (connected.unwrap(), accepted.unwrap());
    assert_eq!(there.peer().unwrap().names, ["localhost"]);
    assert_eq!(back.peer().unwrap().names, ["client.test"]);
    drop(there);
    let error = block_on(back).unwrap_err().to_string();
    assert!(error.contains("[peer 127.0.0.1:") && error.ends_with(" (client.test)]"), "{error}");

    let stranger = tls(&identity("client.test"), &server);
    let (_, refused) = block_on(join(options.connect_tls_host::<Store>(&host, &stranger), listener.accept()));
    assert!(refused.unwrap_err().to_string().contains("[peer 127.0.0.1:"));
    assert!(listener.last_peer().unwrap().names.is_empty());
}

#[test]
fn a_server_knows_its_client_by_its_certificate() {
    let [server, client] = ["server.test", "client.test"].map(identity);
    let tls = |own: &[u8], accepts: &[u8]| Tls::from_pem(own, own, accepts).unwrap();
    let listener = Options::new().listen_tls::<MirrorServer>(crate::links::LOOPBACK, &tls(&server, &client)).unwrap();
    let (address, tls) = (listener.local_addr(), tls(&client, &server));
    let (signal, signalled) = futures::channel::oneshot::channel::<()>();
    let serving = Server::new(listener).shutdown_on(signalled, crate::LONG).serve(Region::new(Glass));
    let serving = std::thread::spawn(|| block_on(serving));
    let connect = move || {
        let tls = tls.clone();
        async move { Options::new().connect_tls::<Mirror>(address, "server.test", &tls).await }
    };
    let who = Reconnect::new(connect).spawn().who().wait_timeout(crate::LONG).unwrap();
    assert!(who.contains("client.test"), "{who}");
    drop(signal);
    assert!(serving.join().unwrap().is_ok());
}
