//! Tells another version's addition to a growable type from a malformed one of ours.

use alloc::vec::Vec;
use core::cell::OnceCell;

use crate::Abi;
use crate::frame::Reader;
use crate::layout::Cursor;
use crate::template::OpTemplate;
use crate::wire::{Label, Names};

/// The checks of all the additions in an op. They are looked up only once one has failed to be read.
pub(super) struct Checks<'a> {
    op: &'a OpTemplate,
    ours: OnceCell<Vec<u64>>,
}

impl<'a> Checks<'a> {
    pub(super) fn of(op: &'a OpTemplate) -> Self {
        Self { op, ours: OnceCell::new() }
    }

    pub(super) fn op(&self) -> &'a OpTemplate {
        self.op
    }

    /// For the addition that the pointer at `at` leads to. Tables that give no checks know of no other version.
    pub(super) fn is_foreign(&self, reader: &Reader<'_>, at: usize, abi: Abi) -> bool {
        let Ok((_, start)) = reader.word(&mut Cursor::at(at)) else { return false };
        let Some(Ok(check)) = usize::try_from(start).ok().map(|start| reader.bytes(start, 4)) else { return false };
        let ours = self.ours.get_or_init(|| {
            let mut checks = Vec::new();
            collect(&self.op.labels(), &mut checks);
            checks
        });
        !ours.is_empty() && !ours.contains(&(abi.load(check) as u64))
    }
}

fn collect(labels: &[Label], checks: &mut Vec<u64>) {
    for label in labels {
        if let Names::Meaning("additions") = label.names {
            checks.extend(label.members.iter().filter_map(check_of));
        }
        collect(&label.members, checks);
    }
}

/// The check that an addition's label gives.
pub(super) fn check_of(addition: &Label) -> Option<u64> {
    let Names::Open(values) = &addition.members.first()?.names else { return None };
    values.first().map(|(_, check)| *check)
}
