//! Hellos: what they accept, and the cause that they name for each mismatch.

mod common;

use common::{ABIS, meta_of, op, seeded};
use proptest::collection::vec;
use proptest::prelude::*;
use udi_core::handshake::{Hello, Mismatch, fingerprint};
use udi_core::template::{Category, OpTemplate};

fn meet(ours: Vec<OpTemplate>, theirs: Vec<OpTemplate>, edit: impl Fn(&mut Hello)) -> [Result<(), Mismatch>; 2] {
    let (ours, theirs) = (meta_of("test", ours), meta_of("test", theirs));
    let (mut server, mut client) = (Hello::new(ours, 1).unwrap(), Hello::new(theirs, 2).unwrap());
    server.rkyv_format = 4;
    edit(&mut client);
    [server.check(&client, ours), client.check(&server, theirs)]
}

#[test]
fn appended_ops_match_and_changed_ones_do_not() {
    let (a, b) = (op("a", &[0], &[1, 0]), op("b", &[0], &[5, 0]));
    assert_eq!(meet(vec![a, b], vec![a], |_| ()), [Ok(()), Ok(())]);
    assert_eq!(meet(vec![a, b], vec![b, a], |_| ()), [Err(Mismatch::Op("a")), Err(Mismatch::Op("b"))]);
    let changed = op("b", &[0], &[6, 0]);
    assert_eq!(meet(vec![a, b], vec![a, changed], |_| ()), [Err(Mismatch::Op("b")), Err(Mismatch::Op("b"))]);
}

#[test]
fn each_mismatch_is_named() {
    let check = |edit: fn(&mut Hello)| meet(vec![], vec![], edit)[0].clone();
    assert_eq!(
        check(|hello| hello.name = b"x".into()),
        Err(Mismatch::Metalanguage { ours: "test", theirs: "x".into() })
    );
    assert_eq!(check(|hello| hello.ops_num = 1), Err(Mismatch::End { expected: "client", theirs: 1 }));
    assert_eq!(check(|hello| hello.rkyv_format = 8), Err(Mismatch::RkyvFormat { ours: 4, theirs: 8 }));
    assert_eq!(check(|hello| (hello.rkyv_format, hello.flags) = (0, 0xfe)), Ok(()));

    let patched = |at: usize, byte| {
        let mut bytes = Hello::new(meta_of("test", vec![]), 1).unwrap().to_bytes();
        bytes[at] = byte;
        Hello::parse(&bytes).unwrap_err()
    };
    assert_eq!((patched(0, b'G'), patched(4, 2)), (Mismatch::NotUdi, Mismatch::Version(2)));
    for (at, byte) in [(6, 31), (7, 255), (8, 2), (9, 16), (10, 2), (13, 1), (15, 3)] {
        assert_eq!(patched(at, byte), Mismatch::Malformed, "byte {at}");
    }
}

#[test]
fn every_part_of_an_op_changes_its_fingerprint() {
    let mut ops = vec![op("a", &[1, 0], &[0]), op("b", &[1, 0], &[0]), op("a", &[0], &[1, 0])];
    let layouts: [&[u8]; 6] = [
        &[52, 2, 1, 0, 0],
        &[52, 3, 1, 0, 0],
        &[52, 2, 1, 0, 1, 0],
        &[52, 2, 1, 1, 0, 0],
        &[40, 0, 0, 0, 0],
        &[40, 0, 0, 1, 0],
    ];
    ops.extend(layouts.map(|layout| op("a", layout, &[0])));
    let edits: [fn(&mut OpTemplate); 7] = [
        |op| op.op_category = Category::Req,
        |op| op.op_flags = 1,
        |op| op.meta_cb_num = 2,
        |op| op.completion_ops_num = 1,
        |op| op.completion_vec_idx = 1,
        |op| op.exception_ops_num = 1,
        |op| op.exception_vec_idx = 1,
    ];
    for edit in edits {
        ops.push(ops[0]);
        edit(ops.last_mut().unwrap());
    }
    assert_eq!(ops.iter().map(fingerprint).collect::<std::collections::HashSet<_>>().len(), ops.len());
}

prop_compose! {
    fn hellos()(
        abi in 0..4_usize,
        bytes: [u8; 3],
        limits: [u32; 4],
        name in vec(any::<u8>(), 0..=255),
        receives in vec(any::<u64>(), 0..=255),
        sends in vec(any::<u64>(), 0..4),
    ) -> Hello {
        let mut hello = Hello::new(meta_of("", vec![]), 1).unwrap();
        [hello.flags, hello.rkyv_format, hello.ops_num] = bytes;
        [hello.capacity, hello.max_in_flight, hello.max_buffer, hello.idle_limit_ms] = limits;
        (hello.abi, hello.name, hello.receives, hello.sends) = (ABIS[abi], name, receives, sends);
        hello
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_hello_is_read_only_whole(hello in hellos()) {
        let bytes = hello.to_bytes();
        prop_assert_eq!(Hello::parse(&bytes), Ok(hello));
        prop_assert!((0..bytes.len()).all(|len| Hello::parse(&bytes[..len]) == Err(Mismatch::Malformed)));
        prop_assert_eq!(Hello::parse(&[bytes, vec![0]].concat()), Err(Mismatch::Malformed));
    }

    #[test]
    fn a_mutated_hello_is_refused_or_read_as_it_stands(hello in hellos(), edits in vec((0..40_usize, any::<u8>()), 1..3)) {
        let mut bytes = hello.to_bytes();
        let len = bytes.len();
        edits.into_iter().for_each(|(at, byte)| bytes[at % len] = byte);
        if let Ok(read) = Hello::parse(&bytes) {
            prop_assert_eq!(read.to_bytes(), bytes);
        }
    }
}
