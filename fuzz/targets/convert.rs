//! A frame of any ABI. One that can be read converts to every ABI and back, and is as long as predicted.
//!
//! The first byte picks the ABI and the metalanguage. The frame's length is set to fit.

#![no_main]

use udi_channels::mei::{Call, convert};
use udi_fuzz::{ABIS, metalanguages};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [choice, _, _, _, _, rest @ ..] = bytes else { return };
    let metas = metalanguages();
    let (from, meta) = (ABIS[usize::from(choice & 3)], metas[usize::from(choice >> 2) % metas.len()]);
    let len = 4 + rest.len() as u32;
    let frame = [&if from.is_big_endian() { len.to_be_bytes() } else { len.to_le_bytes() }, rest].concat();
    let Ok(call) = Call::read(meta, &frame, from) else {
        assert!(ABIS.into_iter().all(|to| to == from || convert(meta, &frame, from, to).is_err()));
        return;
    };
    let tidy = call.to_frame(from).unwrap();
    for to in ABIS.into_iter().filter(|to| *to != from) {
        let there = convert(meta, &frame, from, to).unwrap();
        assert_eq!(there, call.to_frame(to).unwrap());
        assert_eq!(call.size(to), Ok(there.len()));
        assert_eq!(convert(meta, &there, to, from).unwrap(), tidy);
    }
});
