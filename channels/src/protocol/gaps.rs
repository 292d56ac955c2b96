//! Deals out the ranges of an area, as low as it can, so that few pages are ever touched.

use std::ops::Range;

/// The free ranges, in order. No two touch. Ranges come back in the order in which they were taken, so there are few.
pub(crate) struct Gaps(Vec<Range<usize>>);

impl Gaps {
    pub(crate) fn new(len: usize) -> Self {
        Self(Vec::from_iter(Some(0..len)))
    }

    pub(crate) fn has_room(&self, len: usize) -> bool {
        self.0.iter().any(|gap| gap.len() >= len)
    }

    pub(crate) fn take(&mut self, len: usize) -> Option<Range<usize>> {
        let at = self.0.iter().position(|gap| gap.len() >= len)?;
        let start = self.0[at].start;
        self.0[at].start += len;
        if self.0[at].is_empty() {
            self.0.remove(at);
        }
        Some(start..start + len)
    }

    pub(crate) fn give_back(&mut self, mut range: Range<usize>) {
        let at = self.0.partition_point(|gap| gap.start < range.start);
        if self.0.get(at).is_some_and(|next| next.start == range.end) {
            range.end = self.0.remove(at).end;
        }
        match self.0[..at].last_mut().filter(|previous| previous.end == range.start) {
            Some(previous) => previous.end = range.end,
            None => self.0.insert(at, range),
        }
    }
}
