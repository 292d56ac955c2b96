//! A malformed call gets a named error, and closes only its channel.

use proptest::prelude::*;
use udi_channels::frame::FrameError;
use udi_channels::mei::{Cb, Value, mei_call};
use udi_channels::{Abi, Error, OpsVector, RawEnd, channel, metalanguage};

use crate::types::Colour;

#[metalanguage]
pub trait Note {
    /// The fields are at 40, 48 and 56 on a 64-bit host, and the objects at 80 and 96.
    fn note(colour: Colour, text: &str, colours: &[Colour]);
    fn ask() -> Colour;
}

fn good() -> Vec<u8> {
    let args = vec![Value::Signed(7), Value::Text("hi".into()), Value::List(vec![Value::Signed(-1)])];
    mei_call(Cb::new(Abi::HOST, vec![]), Note::meta_info(), NoteServer::OPS_NUM, 1, args).unwrap()
}

fn deliver(frame: &[u8]) -> (Result<(), Error>, RawEnd) {
    let (client, mut server) = channel::<Note>();
    let raw = RawEnd::new(client.into(), Note::meta_info(), Note::OPS_NUM).unwrap();
    (raw.send_frame(frame, &mut Vec::new()).and_then(|()| server.recv(|_| ()).try_recv().map(drop)), raw)
}

#[cfg(all(target_pointer_width = "64", target_endian = "little"))]
#[test]
fn each_fault_has_its_name() {
    let bad_enum = |value| FrameError::BadEnum { name: &"Colour", value };
    for (at, byte, expected) in [
        (4, 9, FrameError::UnknownOp(9)),
        (4, 0, FrameError::UnknownOp(0)),
        (5, 1, FrameError::WrongKind(1)),
        (9, 2, FrameError::UnknownVector(2)),
        (40, 8, bad_enum(8)),
        (96, 0, bad_enum(-256)),
        (48, 81, FrameError::BadOffset { at: 48 }),
        (48, 32, FrameError::BadOffset { at: 48 }),
        (55, 1, FrameError::BadOffset { at: 48 }),
        (56, 80, FrameError::BadOffset { at: 56 }),
        (79, 255, FrameError::BadLength { at: 80 }),
        (92, 1, FrameError::BadLength { at: 96 }),
        (80, 0xff, FrameError::BadUtf8 { at: 80 }),
    ] {
        let mut frame = good();
        frame[at] = byte;
        let (received, mut raw) = deliver(&frame);
        assert!(matches!(received, Err(Error::Frame(error)) if error == expected), "{at}: {received:?}");
        let told = raw.try_recv().unwrap_err().to_string();
        assert!(told.contains(&expected.to_string()), "{told}");
    }
    assert!(matches!(deliver(&good()[..60]).0, Err(Error::Frame(FrameError::Truncated))));
    deliver(&good()).0.unwrap();
}

#[test]
fn a_malformed_answer_fails_its_caller() {
    let (meta, (client, server)) = (Note::meta_info(), channel::<Note>());
    let mut raw = RawEnd::new(server.into(), meta, NoteServer::OPS_NUM).unwrap();
    let mut call = client.ask();
    let tag = raw.try_recv().unwrap().unwrap().header.tag;
    mei_call(Cb::new(&raw, vec![]).tagged(tag), meta, Note::OPS_NUM, 1, vec![Value::Signed(3)]).unwrap();
    assert!(matches!(call.wait(), Err(Error::Frame(FrameError::BadEnum { value: 3, .. }))));
    assert!(client.channel().is_closed());
}

#[test]
fn an_answer_with_a_wrong_tag_completes_no_call() {
    let (meta, (client, server)) = (Note::meta_info(), channel::<Note>());
    let mut raw = RawEnd::new(server.into(), meta, NoteServer::OPS_NUM).unwrap();
    let mut call = client.ask();
    let tag = raw.try_recv().unwrap().unwrap().header.tag;
    mei_call(Cb::new(&raw, vec![]).tagged(tag + 1), meta, Note::OPS_NUM, 1, vec![Value::Signed(7)]).unwrap();
    assert!(matches!(call.wait(), Err(Error::Protocol("an answer matches no request"))));
}

#[test]
fn wrong_values_are_refused_at_the_sender() {
    let (meta, (client, _server)) = (Note::meta_info(), channel::<Note>());
    let raw = RawEnd::new(client.into(), meta, Note::OPS_NUM).unwrap();
    let send = |ops_num, args| mei_call(Cb::new(&raw, vec![]), meta, ops_num, 1, args).unwrap_err();
    assert!(matches!(send(1, vec![]), Error::Frame(FrameError::WrongCount { expected: 3, found: 0 })));
    assert!(matches!(
        send(1, vec![Value::Signed(1 << 20), Value::Null, Value::Null]),
        Error::Frame(FrameError::OutOfRange { .. })
    ));
    assert!(matches!(
        send(1, vec![Value::Bool(true), Value::Null, Value::Null]),
        Error::Frame(FrameError::WrongValue { .. })
    ));
    assert!(matches!(send(2, vec![Value::Signed(7)]), Error::Invalid(_)));
    assert!(matches!(send(9, vec![]), Error::Frame(FrameError::UnknownVector(9))));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_damage_is_delivered_or_named(damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let mut frame = good();
        damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut frame) = byte);
        prop_assert!(matches!(deliver(&frame).0, Ok(()) | Err(Error::Frame(_) | Error::Invalid(_))));
    }
}
