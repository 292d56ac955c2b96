//! Layout codes, their limits, and where their elements lie on each ABI.

mod common;

use common::ABIS;
use udi_core::Abi;
use udi_core::layout::LayoutFault::*;
use udi_core::layout::{Code, Extent, Layout, LayoutFault, MAX_DEPTH, MAX_LEN, MAX_SIZE, Preserve};

fn fault(bytes: &[u8]) -> (usize, LayoutFault) {
    let error = Layout::parse(bytes).unwrap_err();
    (error.position, error.fault)
}

/// The offsets, and then the size.
fn shape(bytes: &[u8], abi: Abi) -> Vec<usize> {
    let layout = Layout::parse(bytes).unwrap();
    layout.offsets(abi).chain([layout.extent(abi).size]).collect()
}

fn nested(opening: &[u8], depth: usize) -> Vec<u8> {
    [opening.repeat(depth), vec![1], vec![0; depth + 1]].concat()
}

#[test]
fn every_code_has_its_number_size_and_alignment() {
    use Code::*;
    for abi in ABIS {
        let (pointer, wide) = ((abi.pointer_size(), abi.pointer_size()), (8, if abi == Abi::I686 { 4 } else { 8 }));
        #[rustfmt::skip]
        let table: [(Code, &[u8], (usize, usize)); 33] = [
            (U8, &[1], (1, 1)), (I8, &[2], (1, 1)), (U16, &[3], (2, 2)), (I16, &[4], (2, 2)),
            (U32, &[5], (4, 4)), (I32, &[6], (4, 4)), (Bool, &[7], (1, 1)), (Status, &[8], (4, 4)),
            (Index, &[20], (1, 1)), (Channel, &[30], pointer), (Origin, &[32], pointer), (Buf, &[40, 0, 0, 0], pointer),
            (Chain, &[41], pointer), (InlineUntyped, &[42], pointer), (InlineDriverTyped, &[43], pointer),
            (MovableUntyped, &[44], pointer), (InlineTyped, &[50, 226, 0], pointer),
            (MovableTyped, &[51, 1, 0], pointer), (Array, &[52, 3, 3, 0], (6, 2)), (PioHandle, &[200], pointer),
            (DmaConstraints, &[201], pointer), (U64, &[224], wide), (I64, &[225], wide), (U128, &[226], (16, 16)),
            (I128, &[227], (16, 16)), (F32, &[228], (4, 4)), (F64, &[229], wide), (Slice, &[230, 1, 0], pointer),
            (Text, &[231], pointer), (Archive, &[232], pointer), (Descriptor, &[233], pointer),
            (LongArray, &[234, 0, 1, 5, 0], (1024, 4)), (Added, &[235, 0], pointer),
        ];
        for (code, element, (size, align)) in table {
            let bytes = [&[1], element, &[1, 0]].concat();
            let found = Layout::parse(&bytes).unwrap().elements().nth(1).unwrap();
            assert_eq!((found.code(), found.extent(abi)), (code, Extent { size, align }), "{abi}");
            assert_eq!(shape(&bytes, abi), [0, align, align + size, 2 * align + size], "{code:?} on {abi}");
        }
        for byte in (1..=255).filter(|byte| table.iter().all(|known| known.1[0] != *byte)) {
            assert_eq!(fault(&[1, byte, 0]), (1, UnknownCode));
        }
    }
}

#[test]
fn operands_are_not_taken_for_codes() {
    let layout = Layout::parse(&[50, 40, 0, 0, 0, 0, 40, 41, 52, 255, 52, 41, 1, 0, 234, 0, 2, 7, 0, 0]).unwrap();
    let [pointer, buffer, array, long] = layout.elements().collect::<Vec<_>>()[..] else { panic!("{layout:?}") };
    assert_eq!(pointer.nested().as_bytes(), [40, 0, 0, 0, 0]);
    assert_eq!(buffer.preserve(), Some(Preserve { selector: 41, mask: 52, value: 255 }));
    assert_eq!((array.count(), array.preserve(), long.count(), buffer.count()), (41, None, 512, 1));
    assert_eq!((long.nested().as_bytes(), buffer.nested()), (&[7, 0][..], Layout::EMPTY));
}

#[test]
fn structs_are_placed_as_c_places_them() {
    let check = |bytes: &[u8], expected: [&[usize]; 4]| assert_eq!(ABIS.map(|abi| shape(bytes, abi)), expected);
    check(&[0], [&[0]; 4]);
    check(&[5, 42, 44, 1, 0], [&[0, 8, 16, 24, 32], &[0, 4, 8, 12, 16], &[0, 4, 8, 12, 16], &[0, 8, 16, 24, 32]]);
    check(&[42, 224, 1, 0], [&[0, 8, 16, 24], &[0, 4, 12, 16], &[0, 8, 16, 24], &[0, 8, 16, 24]]);
    // An array is aligned as its item, and each item keeps its tail padding.
    check(&[1, 52, 3, 5, 1, 0, 1, 0], [&[0, 4, 28, 32]; 4]);
    check(&[1, 52, 2, 52, 2, 229, 1, 0, 0, 0], [&[0, 8, 72], &[0, 4, 52], &[0, 8, 72], &[0, 8, 72]]);
    check(&[52, 2, 1, 42, 0, 0], [&[0, 32], &[0, 16], &[0, 16], &[0, 32]]);
}

#[test]
fn a_malformed_layout_gets_its_position() {
    let cases: [(&[u8], usize, LayoutFault); 15] = [
        (&[], 0, Truncated),
        (&[5], 1, Truncated),
        (&[40, 0, 0], 3, Truncated),
        (&[40, 0, 0, 0], 4, Truncated),
        (&[234, 1], 2, Truncated),
        (&[50, 5, 0], 3, Truncated),
        (&[5, 0, 0], 2, TrailingBytes),
        (&[5, 52, 0, 1, 0, 0], 2, ZeroCount),
        (&[234, 0, 0, 1, 0, 0], 1, ZeroCount),
        (&[5, 50, 0, 0], 2, EmptyNested),
        (&[52, 2, 0, 0], 2, EmptyNested),
        (&[230, 1, 9, 0, 0], 2, UnknownCode),
        (&[41, 1, 41, 0], 2, MisplacedChain),
        (&[51, 41, 0, 0], 1, MisplacedChain),
        (&[52, 1, 41, 0, 0], 2, MisplacedChain),
    ];
    for (bytes, position, expected) in cases {
        assert_eq!(fault(bytes), (position, expected), "{bytes:?}");
    }
    assert_eq!(Layout::parse(&[5, 9, 0]).unwrap_err().to_string(), "bad layout at position 1: unknown code");
}

#[test]
fn each_limit_is_reached_and_not_passed() {
    assert_eq!((MAX_DEPTH, MAX_LEN, MAX_SIZE), (16, 4096, 1 << 20));
    for opening in [&[50][..], &[51], &[230], &[52, 1], &[234, 1, 0]] {
        assert!(Layout::parse(&nested(opening, MAX_DEPTH)).is_ok());
        assert_eq!(fault(&nested(opening, MAX_DEPTH + 1)), (MAX_DEPTH * opening.len(), TooDeep));
    }
    let flat = |len: usize| [vec![1; len - 1], vec![0]].concat();
    assert!(Layout::parse(&flat(MAX_LEN)).is_ok());
    assert_eq!(fault(&flat(MAX_LEN + 1)), (MAX_LEN, TooLong));

    assert_eq!(shape(&[234, 0, 128, 226, 226, 0, 0], Abi::I686), [0, MAX_SIZE]);
    assert_eq!(fault(&[234, 0, 128, 226, 226, 0, 1, 0]), (6, TooLarge));
    assert_eq!(fault(&[50, 234, 1, 128, 226, 226, 0, 0, 0]), (1, TooLarge));
    assert_eq!(fault(&nested(&[234, 255, 255], MAX_DEPTH)), (3 * (MAX_DEPTH - 2), TooLarge));
}
