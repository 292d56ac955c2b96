//! Properties of conversion between ABIs, over random layouts and values.

#[path = "../common/mod.rs"]
mod common;
mod random;

use std::borrow::Cow;

use common::{ABIS, meta, seeded, write};
use proptest::collection::vec;
use proptest::prelude::*;
use random::{Case, cases};
use udi_core::Abi;
use udi_core::mei::{Call, Value, convert};

/// The values with each float as its bits, so that NaNs compare.
fn exact(values: &[Value]) -> Vec<Value> {
    let exact = |value: &Value| match value {
        Value::F32(number) => Value::Unsigned(number.to_bits().into()),
        Value::F64(number) => Value::Unsigned(number.to_bits().into()),
        Value::List(items) => Value::List(exact(items)),
        Value::Struct(members) => Value::Struct(exact(members)),
        Value::DriverTyped { layout, fields } => Value::DriverTyped { layout: layout.clone(), fields: exact(fields) },
        other => other.clone(),
    };
    values.iter().map(exact).collect()
}

fn set_length(frame: &mut [u8], abi: Abi) {
    let len = frame.len() as u32;
    frame[..4].copy_from_slice(&if abi.is_big_endian() { len.to_be_bytes() } else { len.to_le_bytes() });
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn there_and_back_is_the_identity(Case { visible, marshal, fields, args } in cases()) {
        let meta = meta(&visible, &marshal);
        let frames = ABIS.map(|abi| (abi, write(meta, abi, &fields, &args).unwrap()));
        for (from, frame) in &frames {
            // Both directions of each pair come up, so this is the way back too.
            for (to, expected) in &frames {
                prop_assert_eq!(&*convert(meta, frame, *from, *to).unwrap(), expected, "{} to {}", from, to);
            }
        }
    }

    #[test]
    fn values_are_read_as_written_and_sizes_are_exact(Case { visible, marshal, fields, args } in cases()) {
        let meta = meta(&visible, &marshal);
        let frames = ABIS.map(|abi| (abi, write(meta, abi, &fields, &args).unwrap()));
        for (abi, frame) in &frames {
            let call = Call::read(meta, frame, *abi).unwrap();
            prop_assert_eq!((exact(&call.fields), exact(&call.args)), (exact(&fields), exact(&args)));
            prop_assert!(frames.iter().all(|(other, frame)| call.size(*other) == Ok(frame.len())));
            prop_assert!(!call.to_string().contains('\n'));
        }
    }

    #[test]
    fn untyped_bytes_are_never_swapped(bytes in vec(any::<u8>(), 0..64), code in prop::sample::select(vec![42, 44, 232])) {
        let meta = meta(&[0], &[50, 224, code, 0, 0]);
        let args = [Value::Struct(vec![Value::Unsigned(1), Value::Bytes(bytes.clone())])];
        for (from, to) in ABIS.into_iter().flat_map(|from| ABIS.map(|to| (from, to))) {
            prop_assert!(convert(meta, &write(meta, from, &[], &args).unwrap(), from, to).unwrap().ends_with(&bytes));
        }
    }

    #[test]
    fn equal_abis_convert_nothing(bytes in vec(any::<u8>(), 0..64), abi in 0..4_usize) {
        let converted = convert(meta(&[0], &[0]), &bytes, ABIS[abi], ABIS[abi]);
        prop_assert!(matches!(converted, Ok(Cow::Borrowed(same)) if std::ptr::eq(same, &*bytes)));
    }

    #[test]
    fn a_cut_frame_is_an_error(Case { visible, marshal, fields, args } in cases(), abi in 0..4_usize) {
        let (meta, abi) = (meta(&visible, &marshal), ABIS[abi]);
        let mut frame = write(meta, abi, &fields, &args).unwrap();
        let step = 1 + frame.len() / 64;
        for len in (4..frame.len()).rev().step_by(step) {
            frame.truncate(len);
            prop_assert!(Call::read(meta, &frame, abi).is_err());
            set_length(&mut frame, abi);
            prop_assert!(Call::read(meta, &frame, abi).is_err(), "cut to {}, with its length mended", len);
        }
    }

    #[test]
    fn a_mutated_frame_is_an_error_or_converts_faithfully(
        Case { visible, marshal, fields, args } in cases(),
        (from, to) in (0..4_usize, 1..4_usize),
        edits in vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), (0..16_u8).prop_map(|n| 16 * n)]), 16),
    ) {
        let (meta, from, to) = (meta(&visible, &marshal), ABIS[from], ABIS[(from + to) % 4]);
        let sound = write(meta, from, &fields, &args).unwrap();
        for (at, byte) in edits {
            let mut frame = sound.clone();
            *at.get_mut(&mut frame) = byte;
            match Call::read(meta, &frame, from) {
                Err(error) => prop_assert_eq!(convert(meta, &frame, from, to), Err(error)),
                Ok(call) => {
                    let there = convert(meta, &frame, from, to).unwrap();
                    prop_assert_eq!(convert(meta, &there, to, from).unwrap(), call.to_frame(from).unwrap());
                }
            }
        }
    }
}
