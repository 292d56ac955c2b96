//! A peer chooses the layout of a driver-typed object, and must not be able to make its conversion dear.

#![allow(unsafe_code)]

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use udi_core::Abi;
use udi_core::mei::{Value, convert};

static ALLOCATED: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `System`.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn many_deeply_nested_items_cost_little() {
    const ITEMS: u16 = 30_000;
    let meta = common::meta(&[0], &[43, 0]);
    // 16-bit numbers, each inside 15 arrays of one. Arrays of one change no offset.
    let flat = [&[234][..], &ITEMS.to_le_bytes(), &[3, 0, 0]].concat();
    let deep = [&flat[..3], &[52, 1].repeat(15), &[3], &[0; 17]].concat();
    let [from, expected] =
        [(Abi::POWERPC, u32::to_be_bytes as fn(_) -> _), (Abi::X86_64, u32::to_le_bytes)].map(|(abi, bytes)| {
            let fields = vec![Value::List((0..ITEMS.into()).map(Value::Unsigned).collect())];
            let mut frame =
                common::write(meta, abi, &[], &[Value::DriverTyped { layout: flat.clone(), fields }]).unwrap();
            frame.truncate(frame.len() - flat.len() - 4);
            frame.extend(bytes(deep.len() as u32).iter().chain(&deep));
            let len = bytes(frame.len() as u32);
            frame[..4].copy_from_slice(&len);
            frame
        });

    ALLOCATED.store(0, Relaxed);
    let converted = convert(meta, &from, Abi::POWERPC, Abi::X86_64).unwrap();
    let allocated = ALLOCATED.load(Relaxed);
    assert!(*converted == expected);
    assert!(allocated < 32 * from.len(), "{allocated} bytes were allocated for a frame of {}", from.len());
}
