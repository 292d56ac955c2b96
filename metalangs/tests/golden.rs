//! Format version 1, byte for byte. If one of these fails, the format has changed and needs a new version.

#![cfg(unix)]

mod frames_every;

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use frames_every::relay::Relay;
use frames_every::samples::{self, Sample, TAG};
use frames_every::{Client, Server};
use udi_channels::frame::{Header, Kind};
use udi_channels::handshake::Hello;
use udi_channels::mei::{Call, convert};
use udi_channels::{Abi, CallError, End, OpsVector, RawEnd, Region, Status, channel};

const ABIS: [(&str, Abi, &str); 4] = [
    ("x86_64", Abi::X86_64, include_str!("golden_v1/x86_64.hex")),
    ("i686", Abi::I686, include_str!("golden_v1/i686.hex")),
    ("powerpc", Abi::POWERPC, include_str!("golden_v1/powerpc.hex")),
    ("s390x", Abi::S390X, include_str!("golden_v1/s390x.hex")),
];

/// The bytes under `[name]`. Each line is an offset, a colon and hex digits.
fn section(file: &str, name: &str) -> Vec<u8> {
    let (_, rest) = file.split_once(&format!("[{name}]\n")).unwrap_or_else(|| panic!("no golden {name}"));
    let mut bytes = Vec::new();
    for (offset, line) in rest.lines().map_while(|line| line.split_once(':')) {
        assert_eq!(offset.trim().parse(), Ok(bytes.len()), "{name}");
        bytes.extend(line.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()));
    }
    bytes
}

fn golden(abi: Abi, name: &str) -> Vec<u8> {
    section(ABIS.iter().find(|known| known.1 == abi).expect("no golden frames for this ABI").2, name)
}

fn raw<V: OpsVector>(end: End<V>) -> RawEnd {
    RawEnd::new(end.into(), V::meta_info(), V::OPS_NUM).unwrap()
}

fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

fn indications() -> impl Iterator<Item = Sample> {
    samples::all().into_iter().filter(|sample| sample.name.ends_with("_ind"))
}

/// A host frame under another tag.
fn tagged(mut frame: Vec<u8>, tag: u32) -> Vec<u8> {
    frame[3 * size_of::<usize>()..][..size_of::<usize>()].copy_from_slice(&(tag as usize).to_ne_bytes());
    frame
}

fn send(end: &RawEnd, frame: &[u8], name: &str) {
    let count = Header::read(frame, Abi::HOST).unwrap().handles;
    end.send_frame(frame, &mut samples::handles(count, name != "handles_ind")).unwrap();
}

#[test]
fn values_are_written_as_the_golden_frames() {
    for (machine, abi, _) in ABIS {
        for sample in samples::all() {
            assert_eq!(sample.frame(abi), golden(abi, sample.name), "{} on {machine}", sample.name);
        }
    }
}

#[test]
fn golden_frames_are_read_as_the_values() {
    for (machine, abi, _) in ABIS {
        for Sample { name, tag, fields, args, .. } in samples::all() {
            let call = Call::read(Server::meta_info(), &golden(abi, name), abi).unwrap();
            assert_eq!(
                (call.op.op_name, call.header.tag, call.fields, call.args),
                (name, tag, fields, args),
                "{machine}"
            );
        }
    }
}

#[test]
fn golden_frames_convert_into_each_other() {
    for Sample { name, .. } in samples::all() {
        for ((_, from, _), (_, to, _)) in ABIS.into_iter().flat_map(|from| ABIS.map(|to| (from, to))) {
            let frame = golden(from, name);
            assert_eq!(
                convert(Server::meta_info(), &frame, from, to).unwrap(),
                golden(to, name),
                "{name}: {from}, {to}"
            );
        }
    }
}

#[test]
fn typed_methods_write_the_golden_frames() {
    let (client, server) = channel::<Client>();
    let mut server = raw(server);
    samples::send_indications(&client).unwrap();
    for Sample { name, .. } in indications() {
        assert_eq!(server.try_recv().unwrap().unwrap().bytes, golden(Abi::HOST, name), "{name}");
    }
}

/// The typed methods write different frames for different arguments, and the golden ones for the samples. So a relay
/// that gives back a golden frame has been handed the sample's arguments.
#[test]
fn typed_handlers_read_the_golden_frames() {
    let ((client, server), (onward, sink)) = (channel::<Client>(), channel::<Client>());
    let (mut client, mut sink) = (raw(client), raw(sink));
    let mut region = Region::new(Relay(onward)).serve(server);
    for Sample { name, .. } in indications() {
        send(&client, &golden(Abi::HOST, name), name);
        assert!(poll(&mut region).is_pending(), "{name}");
        assert_eq!(sink.try_recv().unwrap().expect(name).bytes, golden(Abi::HOST, name), "{name}");
    }
    send(&client, &golden(Abi::HOST, "job_req"), "job_req");
    assert!(poll(&mut region).is_pending());
    assert_eq!(client.try_recv().unwrap().unwrap().bytes, golden(Abi::HOST, "job_ack"));
}

#[test]
fn a_typed_request_meets_its_golden_replies() {
    let (client, server) = channel::<Client>();
    let mut server = raw(server);
    let mut exchange = |reply| {
        let mut call = client.job_req(samples::job(0x102));
        assert!(poll(&mut call).is_pending());
        let request = server.try_recv().unwrap().unwrap();
        assert_eq!(tagged(request.bytes, TAG), golden(Abi::HOST, "job_req"));
        send(&server, &tagged(golden(Abi::HOST, reply), request.header.tag), reply);
        poll(&mut call)
    };
    assert!(matches!(exchange("job_ack"), Poll::Ready(Ok(ack)) if ack.cb == samples::job(0x102)));
    let Poll::Ready(Err(CallError::Exception(nak))) = exchange("job_nak") else { panic!("no nak") };
    assert_eq!((nak.cb, nak.status), (samples::job(0x103), Status::BUSY));
    let refused = exchange("refusal");
    assert!(matches!(refused, Poll::Ready(Err(CallError::Channel(udi_channels::Error::NotSupported)))));
}

fn hello(abi: Abi) -> Hello {
    let mut hello = Hello::new(Server::meta_info(), Server::OPS_NUM).unwrap();
    (hello.abi, hello.flags, hello.rkyv_format) = (abi, Hello::CONVERTS, 4);
    (hello.capacity, hello.max_in_flight, hello.max_buffer, hello.idle_limit_ms) = (1 << 16, 256, 64 << 20, 30_000);
    hello
}

/// A frame that is not an op: its name, kind, detail, tag, handles and what follows the header.
type Control = (&'static str, Kind, u8, u32, u8, Vec<u8>);

fn control_frames(abi: Abi) -> [Control; 8] {
    [
        ("refusal", Kind::Refusal, 1, TAG, 0, vec![]),
        ("abort", Kind::Abort, 0, TAG, 0, vec![]),
        ("close", Kind::Close, 0, 0, 0, vec![]),
        ("close_failed", Kind::Close, 1, 0, 0, b"on fire".into()),
        ("spawn", Kind::Spawn, 3, 0, 1, vec![]),
        ("hello", Kind::Hello, 0, 0, 0, hello(abi).to_bytes()),
        ("credit", Kind::Credit, 0, 1 << 20, 0, vec![]),
        ("ping", Kind::Ping, 0, 0, 0, vec![]),
    ]
}

#[test]
fn control_frames_are_golden_both_ways() {
    for (machine, abi, _) in ABIS {
        for (name, kind, detail, tag, handles, payload) in control_frames(abi) {
            let mut frame = [vec![0xee; Header::size(abi)], payload].concat();
            let mut header = Header::new(kind, 0, detail, tag);
            (header.len, header.handles) = (frame.len() as u32, handles);
            header.write(&mut frame, abi).unwrap();
            assert_eq!(frame, golden(abi, name), "{name} on {machine}");
            assert_eq!(Header::read(&golden(abi, name), abi), Ok(header), "{name} on {machine}");
        }
        assert_eq!(Hello::parse(&golden(abi, "hello")[Header::size(abi)..]), Ok(hello(abi)));
    }
}

#[test]
fn the_standard_metalanguages_have_their_golden_hellos() {
    for meta in udi_metalangs::all() {
        for vector in meta.ops_vec_template_list {
            let mut hello = Hello::new(meta, vector.meta_ops_num).unwrap();
            (hello.abi, hello.capacity, hello.max_in_flight) = (Abi::POWERPC, 4096, 1);
            let golden =
                section(include_str!("golden_v1/hellos.hex"), &format!("{} {}", meta.name, vector.meta_ops_num));
            assert_eq!(hello.to_bytes(), golden, "{}", vector.name);
            assert_eq!(Hello::parse(&golden), Ok(hello));
        }
    }
}
