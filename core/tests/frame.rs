//! Frames written and read from tables: their bytes, and the error for each broken rule.

mod common;

use common::{ABIS, meta, write};
use udi_core::Abi;
use udi_core::frame::FrameError::{self, *};
use udi_core::frame::MAX_CHAIN;
use udi_core::layout::LayoutFault;
use udi_core::mei::Value::{self, Bool, Bytes, Handle, List, Null, Signed, Struct, Text, Unsigned};
use udi_core::mei::{Call, Cb, convert, mei_call};

/// Writes arguments for i686, where they start at 20, overwrites some bytes, and reads the frame.
fn patched(layout: &[u8], args: &[Value], patches: &[(usize, u8)]) -> Result<Vec<Value>, FrameError> {
    let meta = meta(&[0], layout);
    let mut frame = write(meta, Abi::I686, &[], args).unwrap();
    patches.iter().for_each(|&(at, byte)| frame[at] = byte);
    Call::read(meta, &frame, Abi::I686).map(|call| call.args)
}

fn refused(layout: &[u8], args: &[Value]) -> FrameError {
    write(meta(&[0], layout), Abi::I686, &[], args).unwrap_err()
}

fn driver_typed(layout: &[u8], fields: &[Value]) -> Value {
    Value::DriverTyped { layout: layout.into(), fields: fields.into() }
}

#[test]
fn a_frame_has_the_bytes_that_the_format_page_gives() {
    let meta = meta(&[3, 42, 0], &[43, 40, 0, 0, 0, 0]);
    let cb = Cb::new(Abi::POWERPC, vec![Unsigned(0x0102), Bytes(vec![7, 8, 9])]).tagged(0x0a0b);
    let frame = mei_call(cb, meta, 1, 1, vec![driver_typed(&[4, 0], &[Signed(-2)]), Handle(0)]).unwrap();
    #[rustfmt::skip]
    assert_eq!(frame, [
        0, 0, 0, 82,  1, 0, 1, 0,  1, 1, 0, 0,  0, 0, 10, 11,  0, 0, 0, 0, // the generic control block
        1, 2, 0, 0,  0, 0, 0, 48,  0, 0, 0, 64,  0, 0, 0, 1,               // fields and arguments
        0, 0, 0, 0, 0, 0, 0, 0,  0, 0, 0, 3,  7, 8, 9,                     // untyped bytes at 48
        0, 0, 0, 0, 0, 0, 0, 0, 0,  0, 0, 0, 2,  0xff, 0xfe,               // the driver's struct at 64
        0, 0, 0, 0, 0, 0, 0, 0, 0, 0,  0, 0, 0, 2,  4, 0,                  // its layout at 80
    ]);
}

#[test]
fn a_bad_header_is_named() {
    for (patch, error) in [
        ((0, 21), BadLength { at: 0 }),
        ((4, 0), UnknownOp(0)),
        ((4, 2), UnknownOp(2)),
        ((5, 1), WrongKind(1)),
        ((5, 10), UnknownKind(10)),
        ((8, 2), Version(2)),
        ((9, 3), UnknownVector(3)),
    ] {
        assert_eq!(patched(&[0], &[], &[patch]), Err(error));
    }
    let empty = write(meta(&[0], &[0]), Abi::I686, &[], &[]).unwrap();
    assert_eq!(Call::read(meta(&[0], &[1, 0]), &empty, Abi::I686).unwrap_err(), Truncated);
}

#[test]
fn a_bad_object_is_named() {
    // The pointers are at 20 and 24, and their objects at 32 and 48.
    let texts = |patches| patched(&[231, 231, 0], &[Text("ab".into()), Text("cd".into())], patches);
    assert_eq!(texts(&[(20, 33)]), Err(BadOffset { at: 20 }));
    assert_eq!(texts(&[(20, 16)]), Err(BadOffset { at: 20 }));
    assert_eq!(texts(&[(24, 64)]), Err(BadOffset { at: 24 }));
    assert_eq!(texts(&[(24, 32)]), Err(BadOffset { at: 24 }));
    assert_eq!(texts(&[(20, 48), (24, 32)]), Err(BadOffset { at: 24 }));
    assert_eq!(texts(&[(28, 13)]), Err(BadOffset { at: 24 }));
    assert_eq!(texts(&[(44, 3)]), Err(BadLength { at: 48 }));
    assert_eq!(texts(&[(49, 0xff)]), Err(BadUtf8 { at: 48 }));

    assert_eq!(patched(&[230, 3, 0, 0], &[List(vec![Unsigned(1); 2])], &[(28, 3)]), Err(BadLength { at: 32 }));
    assert_eq!(patched(&[50, 5, 0, 0], &[Struct(vec![Unsigned(1)])], &[(28, 2)]), Err(BadLength { at: 32 }));
    let params = |patches| patched(&[43, 0], &[driver_typed(&[5, 0], &[Unsigned(1)])], patches);
    assert_eq!(params(&[(48, 3)]), Err(BadLength { at: 32 }));
    assert_eq!(params(&[(48, 42)]), Err(DriverLayoutNotPlain));
    assert_eq!(params(&[(48, 9)]), Err(BadDriverLayout(LayoutFault::UnknownCode)));
}

#[test]
fn gaps_padding_and_any_true_byte_are_accepted() {
    let args = [Bool(true), Text("ab".into()), Text("cd".into())];
    let read = patched(&[7, 231, 231, 0], &args, &[(20, 0x80), (21, 0xee), (24, 0), (10, 0xee), (60, 1)]);
    assert_eq!(read, Ok(vec![Bool(true), Null, Text("c".into())]));
}

#[test]
fn a_bad_handle_or_token_is_named() {
    let ends = |patches| patched(&[30, 233, 0], &[Handle(0), Handle(1)], patches);
    assert_eq!(ends(&[(24, 1)]), Err(BadHandle { at: 24 }));
    assert_eq!(ends(&[(24, 3)]), Err(BadHandle { at: 24 }));
    assert_eq!(ends(&[(21, 1)]), Err(BadHandle { at: 20 }));

    let meta = meta(&[0], &[32, 0]);
    let mut frame = write(meta, Abi::X86_64, &[], &[Unsigned(1)]).unwrap();
    frame[44] = 1;
    assert_eq!(convert(meta, &frame, Abi::X86_64, Abi::I686), Err(OutOfRange { at: 40 }));
}

#[test]
fn values_that_do_not_fit_their_layout_are_named() {
    assert_eq!(refused(&[1, 0], &[]), WrongCount { expected: 1, found: 0 });
    assert_eq!(refused(&[1, 0], &[Unsigned(256)]), OutOfRange { at: 20 });
    assert_eq!(refused(&[2, 0], &[Signed(-129)]), OutOfRange { at: 20 });
    assert_eq!(refused(&[200, 0], &[Unsigned(1 << 32)]), OutOfRange { at: 20 });
    assert_eq!(refused(&[1, 0], &[Signed(1)]), WrongValue { at: 20 });
    assert_eq!(refused(&[231, 0], &[Bytes(vec![])]), WrongValue { at: 20 });
    assert_eq!(refused(&[52, 2, 1, 0, 0], &[Bytes(vec![1])]), WrongValue { at: 20 });
    assert_eq!(refused(&[52, 2, 1, 0, 0], &[Null]), WrongValue { at: 20 });
    assert_eq!(refused(&[30, 30, 0], &[Handle(0), Handle(0)]), BadHandle { at: 24 });
    assert_eq!(refused(&[30, 0], &[Handle(255)]), BadHandle { at: 20 });
    assert_eq!(refused(&[43, 0], &[driver_typed(&[42, 0], &[Null])]), DriverLayoutNotPlain);
    assert_eq!(refused(&[41, 0], &[List(vec![])]), BadChain);
}

#[test]
fn a_chain_ends_at_its_limit_and_cannot_loop() {
    let meta = meta(&[41, 0], &[0]);
    let chain = |len: usize| [List(vec![Struct(vec![Null]); len - 1])];
    for abi in ABIS {
        let frame = write(meta, abi, &chain(MAX_CHAIN), &[]).unwrap();
        assert_eq!(Call::read(meta, &frame, abi).unwrap().fields, chain(MAX_CHAIN));
        assert_eq!(write(meta, abi, &chain(MAX_CHAIN + 1), &[]), Err(BadChain));
    }

    // On i686 each further control block takes 24 bytes, 32 apart, and ends with its pointer.
    let mut frame = write(meta, Abi::I686, &chain(MAX_CHAIN), &[]).unwrap();
    let last = frame.len() - 24;
    frame.resize(last + 32 + 24, 0);
    let mut read_with = |patches: &[(usize, usize)]| {
        patches.iter().for_each(|&(at, value)| frame[at..at + 4].copy_from_slice(&(value as u32).to_le_bytes()));
        Call::read(meta, &frame, Abi::I686).unwrap_err()
    };
    assert_eq!(read_with(&[(0, last + 56), (last + 20, last + 32), (last + 28, 24)]), BadChain);
    assert_eq!(read_with(&[(32 + 20, 32)]), BadOffset { at: 52 });
}
