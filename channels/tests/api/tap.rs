//! Counters, and calls decoded to `tracing`.

use std::sync::{Arc, Mutex};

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

#[test]
fn the_tap_decodes_calls_while_it_is_on() {
    let (lines, (client, mut server)) = (Lines::default(), channel::<Disk>());
    let writer = lines.clone();
    let subscriber =
        tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).with_writer(move || writer.clone()).finish();
    tracing::subscriber::with_default(subscriber, || {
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
    let text = String::from_utf8(lines.0.lock().unwrap().clone()).unwrap();
    let call = r#"disk.xfer { op: READ, flags: A | B | 0x4, name: "two\nlines", at: { on: true, x: 5, colour: Red } }"#;
    let [sent, received] = text.lines().collect::<Vec<_>>()[..] else { panic!("{text}") };
    assert!(
        sent.contains(call) && sent.contains("send") && received.contains(call) && received.contains("receive"),
        "{text}"
    );

    let (ours, theirs) = (client.channel().stats(), server.channel().monitor().stats().unwrap());
    assert_eq!((ours.sent, theirs.received, ours.received, ours.sent_bytes), (3, 3, 0, theirs.received_bytes));
}
