//! Any bytes as a layout. One that parses places its elements by the C rule.

#![no_main]

use udi_channels::layout::{Layout, MAX_SIZE};
use udi_fuzz::ABIS;

fn walk(layout: Layout<'_>) {
    for abi in ABIS {
        let (whole, mut end) = (layout.extent(abi), 0);
        for (element, offset) in layout.elements().zip(layout.offsets(abi)) {
            let extent = element.extent(abi);
            assert!(extent.size > 0 && extent.align <= whole.align);
            assert_eq!(offset, usize::next_multiple_of(end, extent.align));
            end = offset + extent.size;
        }
        assert_eq!(whole.size, end.next_multiple_of(whole.align));
        assert!(whole.size <= MAX_SIZE);
    }
    layout.elements().for_each(|element| walk(element.nested()));
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match Layout::parse(bytes) {
    Ok(layout) => walk(layout),
    Err(error) => assert!(error.position <= bytes.len(), "{error}"),
});
