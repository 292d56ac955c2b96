//! The bare ring. Loom checks every access to a slot through its shadow cells.

use loom::thread::yield_now;
use udi_channels::model_parts::{Ledger, Loan, Reader, Writer, ring};

use crate::{model, spawn};

fn push(writer: &mut Writer, len: usize, byte: u8) {
    while !writer.push(len, byte) {
        yield_now();
    }
}

fn expect(reader: &mut Reader, len: usize, byte: u8) {
    let frame = std::iter::repeat_with(|| reader.pop().ok_or_else(yield_now)).find_map(Result::ok).unwrap();
    assert_eq!(frame, vec![byte; len - 8]);
}

fn exchange(position: u64, frames: &'static [(usize, u8)]) {
    let (mut writer, mut reader) = ring(256, position);
    let thread = spawn(move || frames.iter().for_each(|&(len, byte)| push(&mut writer, len, byte)));
    frames.iter().for_each(|&(len, byte)| expect(&mut reader, len, byte));
    assert_eq!(reader.pop(), None);
    thread.join().unwrap();
}

#[test]
fn publish() {
    model(4, || exchange(0, &[(100, 1), (40, 2)]));
}

#[test]
fn wrap_around() {
    // The first frame does not fit the last line, and the cursors overflow as it skips.
    model(4, || exchange(0u64.wrapping_sub(64), &[(128, 1), (64, 2)]));
}

#[test]
fn full() {
    model(3, || exchange(0, &[(128, 1), (128, 2), (128, 3)]));
}

#[test]
fn old_bytes_never_pass_for_a_commit() {
    // 0xb6 is the second lap's mark, and the first frame leaves it where that lap's second slot starts.
    model(3, || exchange(0, &[(128, 0xb6), (128, 2), (64, 3)]));
}

#[test]
fn jump_to_a_larger_segment() {
    model(3, || {
        let (mut writer, mut reader) = ring(512, 0);
        let thread = spawn(move || {
            push(&mut writer, 128, 1);
            push(&mut writer, 256, 2);
        });
        expect(&mut reader, 128, 1);
        expect(&mut reader, 256, 2);
        thread.join().unwrap();
    });
}

#[test]
fn a_slot_on_loan_is_not_written() {
    model(3, || {
        let (mut writer, mut reader) = ring(256, 0);
        push(&mut writer, 128, 1);
        push(&mut writer, 128, 2);
        let loan = Sendable(reader.lend().unwrap());
        let borrower = spawn(move || assert_eq!({ loan }.0.body(), [1; 120]));
        expect(&mut reader, 128, 2);
        while !writer.push(128, 3) {
            reader.collect_loan();
            yield_now();
        }
        borrower.join().unwrap();
    });
}

/// In an end it is the reader that moves to another thread. To loom that is the same.
struct Sendable(Loan);

#[allow(unsafe_code)]
// SAFETY: loom runs all its threads on one.
unsafe impl Send for Sendable {}

#[test]
fn an_area_is_written_again_only_after_its_slot_is_read() {
    model(3, || {
        let (mut writer, mut reader) = ring(256, 0);
        let area = std::sync::Arc::new(Area::default());
        push(&mut writer, 64, 1);
        let theirs = area.clone();
        let thread = spawn(move || {
            theirs.0.with(|_| ());
            expect(&mut reader, 64, 1);
        });
        if writer.has_passed(0) {
            area.0.with_mut(|_| ());
        }
        thread.join().unwrap();
    });
}

#[test]
fn a_buffer_counts_against_the_allowance_all_the_way_to_its_receiver() {
    model(3, || {
        let (mut writer, mut reader) = ring(256, 0);
        let ledger = std::sync::Arc::new(Ledger::new(1024, &writer));
        ledger.note_sent(0, 1024);
        push(&mut writer, 64, 1);
        let theirs = ledger.clone();
        let thread = spawn(move || {
            let held = theirs.import(1024);
            expect(&mut reader, 64, 1);
            held
        });
        assert!(!ledger.fits(1));
        drop(thread.join().unwrap());
        assert!(ledger.fits(1024));
    });
}

#[derive(Default)]
struct Area(loom::cell::UnsafeCell<()>);

// SAFETY: it holds nothing.
#[allow(unsafe_code)]
unsafe impl Sync for Area {}
