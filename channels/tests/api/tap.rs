//! Counters, and calls decoded to `tracing`.

use std::sync::{Arc, Mutex};

use udi_channels::wire::repr::Movable;
use udi_channels::{Wire, channel, metalanguage};

#[derive(Wire, Clone, Copy)]
#[udi(names(READ))]
pub struct Op(u8);

impl Op {
    const READ: Self = Self(0x40);
}

#[derive(Wire, Clone, Copy)]
#[udi(flags(A, B))]
pub struct Flags(u8);

impl Flags {
    const A: Self = Self(1);
    const B: Self = Self(2);
}

#[metalanguage]
pub trait Disk {
    fn xfer(op: Op, flags: Flags, name: &str, at: crate::types::Point);
}

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// What `code` traces.
fn traced(code: impl FnOnce()) -> String {
    let lines = Lines::default();
    let writer = lines.clone();
    let subscriber =
        tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).with_writer(move || writer.clone()).finish();
    tracing::subscriber::with_default(subscriber, code);
    String::from_utf8(lines.0.lock().unwrap().clone()).unwrap()
}

#[test]
fn the_tap_decodes_calls_while_it_is_on() {
    let (client, mut server) = channel::<Disk>();
    let text = traced(|| {
        for on in [false, true, false] {
            [client.channel(), server.channel()].iter().for_each(|end| end.set_tap(on));
            client
                .xfer(
                    Op::READ,
                    Flags(7),
                    "two\nlines",
                    crate::types::Point { on: true, x: 5, colour: crate::types::Colour::Red },
                )
                .wait()
                .unwrap();
            server.recv(|_| ()).wait().unwrap();
        }
    });
    let call = r#"disk.xfer { op: READ, flags: A | B | 0x4, name: "two\nlines", at: { on: true, x: 5, colour: Red } }"#;
    let [sent, received] = text.lines().collect::<Vec<_>>()[..] else { panic!("{text}") };
    assert!(
        sent.contains(call) && sent.contains("send") && received.contains(call) && received.contains("receive"),
        "{text}"
    );

    let (ours, theirs) = (client.channel().stats(), server.channel().monitor().stats().unwrap());
    assert_eq!((ours.sent, theirs.received, ours.received, ours.sent_bytes), (3, 3, 0, theirs.received_bytes));
}

#[derive(Wire)]
pub struct Login {
    user: String,
    #[udi(secret)]
    password: String,
}

#[derive(Wire)]
pub struct Token(#[udi(secret)] Login);

#[derive(Wire)]
pub enum Proof {
    Login(Login),
    Pin(#[udi(secret)] u32),
}

#[derive(Wire)]
#[udi(growable)]
pub struct Session {
    #[udi(added)]
    device: String,
    #[udi(added, secret)]
    key: String,
}

#[metalanguage]
pub trait Vault {
    #[udi(secret)]
    fn open(proofs: Vec<Proof>, token: Option<Token>, session: Session, #[udi(secret)] note: &str) -> String;
}

#[test]
fn the_tap_hides_secrets_wherever_they_are() {
    let (client, mut server) = channel::<Vault>();
    let login = |user: &str| Login { user: user.into(), password: "hunter2".into() };
    // The second goes out of line.
    for note in ["hunter2".into(), "hunter2".repeat(10_000)] {
        let text = traced(|| {
            [client.channel(), server.channel()].iter().for_each(|end| end.set_tap(true));
            let proofs = vec![Proof::Login(login("ann")), Proof::Pin(987_654_321)];
            let session = Session { device: "phone".into(), key: "hunter2".into() };
            let mut call = client.open(proofs, Some(Token(login("hunter2"))), session, &note);
            server.recv(|VaultCall::Open { reply, .. }| reply.send("hunter2".into())).wait().unwrap();
            assert_eq!(call.wait().unwrap(), "hunter2");
        });
        assert!(!text.contains("hunter2") && !text.contains("987654321"), "{text}");
        assert_eq!(text.matches(r#"{ user: "ann", password: <secret> }"#).count(), 2, "{text}");
        assert_eq!(text.matches(r#"session: [{ device: "phone" }, { key: <secret> }]"#).count(), 2, "{text}");
        assert_eq!(text.matches("open_ack { value: <secret> }").count(), 2, "{text}");
    }
}

#[derive(Wire, Clone, Copy)]
#[repr(C)]
pub struct Pin {
    #[udi(secret)]
    digit: u8,
}

#[metalanguage]
pub trait Keypad {
    fn press(
        one: Pin,
        list: Vec<Pin>,
        array: [Pin; 2],
        #[udi(as = Movable<Pin>)] moved: &[Pin],
        file: &std::path::Path,
    );
    fn flags(flags: &[bool]);
}

#[test]
fn the_tap_hides_secrets_that_travel_as_bytes() {
    let (client, _server) = channel::<Keypad>();
    client.channel().set_tap(true);
    let pin = Pin { digit: 0xab };
    let text = traced(|| client.press(pin, vec![pin], [pin; 2], &[pin], "/a\nb".as_ref()).wait().unwrap());
    assert!(
        text.contains(r#"{ one: <secret>, list: [<secret>], array: <secret>, moved: <secret>, file: "/a\nb" }"#),
        "{text}"
    );
}

#[test]
fn the_tap_gives_only_the_size_of_a_call_with_too_many_values() {
    let (client, _server) = channel::<Keypad>();
    client.channel().set_tap(true);
    let text = traced(|| client.flags(&vec![true; 16 << 20]).wait().unwrap());
    assert!(text.contains("keypad.flags (16777280 bytes)"), "{text}");
}
