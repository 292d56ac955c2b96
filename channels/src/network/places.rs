//! How many channels and streams each side of a link may open, and the numbers that they get.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::Options;
use super::channel::{LinkChannel, Places};
use super::session::Terms;
use crate::endpoint::{Endpoint, Handle, Handles, LooseEnd};
use crate::error::Error;
use crate::runtime::ready::ReadyQueue;

/// Which limit an end counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sort {
    Channel = 0,
    Stream = 1,
}

impl Sort {
    /// To a peer of format version 1, a stream is a channel like any other.
    pub(super) fn of(end: &Endpoint, terms: &Terms) -> Self {
        if end.is_stream() && terms.is_extended { Self::Stream } else { Self::Channel }
    }

    pub(super) fn limit(self, options: &Options) -> usize {
        if self == Self::Stream { options.max_streams } else { options.max_channels }
    }

    /// Why an end ends for which there is no place within `limit`.
    pub(super) fn beyond(self, limit: usize) -> Error {
        if self == Self::Stream { Error::beyond_stream_limit(limit) } else { Error::beyond_channel_limit(limit) }
    }
}

/// A number for each sort.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally([usize; 2]);

impl Index<Sort> for Tally {
    type Output = usize;

    fn index(&self, sort: Sort) -> &usize {
        &self.0[sort as usize]
    }
}

impl IndexMut<Sort> for Tally {
    fn index_mut(&mut self, sort: Sort) -> &mut usize {
        &mut self.0[sort as usize]
    }
}

/// The channels that this side opens.
pub(super) struct Numbering {
    next: u32,
    pub(super) open: Tally,
    /// The peer's limits.
    pub(super) most: Tally,
}

impl Numbering {
    pub(super) fn new(terms: &Terms) -> Self {
        let mut most = Tally::default();
        // A peer of format version 1 does not tell its limit, and probably has the default.
        most[Sort::Channel] = Options::new().max_channels;
        Self { next: if terms.is_first { 1 } else { 2 }, open: Tally::default(), most }
    }
}

/// Opens channels for the ends that are sent in one turn.
pub(super) struct Opener<'a> {
    pub(super) terms: &'a Terms,
    pub(super) numbering: &'a mut Numbering,
    pub(super) ready: &'a Arc<ReadyQueue<u32>>,
    /// Whether waiting for a place is known to be of no use.
    pub(super) is_hopeless: bool,
    pub(super) opened: Vec<(u32, Box<LinkChannel>)>,
    pub(super) failure: Option<Error>,
}

impl Places for Opener<'_> {
    fn suffice_for(&self, handles: &Handles) -> bool {
        let mut open = self.numbering.open;
        let fits = |handle: &Option<Handle>| {
            let Some(Handle::End(end)) = handle else { return true };
            let sort = Sort::of(end.endpoint(), self.terms);
            open[sort] += 1;
            open[sort] <= self.numbering.most[sort]
        };
        self.is_hopeless || handles.iter().all(fits)
    }

    fn open(&mut self, end: LooseEnd) -> Result<(Sort, Option<u32>), Error> {
        let sort = Sort::of(end.endpoint(), self.terms);
        let Numbering { next, open, most } = self.numbering;
        if self.terms.is_extended && open[sort] >= most[sort] {
            end.endpoint().close_with(sort.beyond(most[sort]));
            return Ok((sort, None));
        }
        let id = *next;
        *next = id.checked_add(2).ok_or(Error::Invalid("the link has run out of channel numbers"))?;
        let channel = LinkChannel::new(id, end, self.terms, self.ready);
        self.opened.push((id, channel.inspect_err(|error| self.failure = Some(error.clone()))?));
        open[sort] += 1;
        Ok((sort, Some(id)))
    }
}
