//! A frame that has been taken from the ring, with the reader role and after it.

use udi_core::frame::{Header, Kind};

use super::packet::ClearOnDrop;
use super::{Endpoint, Frame, Handle, Handles, Packet};
use crate::ring::{Loan, Slot};
use crate::sys::thread_id;

/// A frame that the reader wants, while it has the role.
pub(crate) struct Arrival<'r, 'a>(pub(super) Source<'r, 'a>);

pub(super) enum Source<'r, 'a> {
    Ring { header: Header, slot: Slot<'r, Option<Handle>>, handles: ClearOnDrop<'r>, endpoint: &'a Endpoint },
    Inbox(Parcel<'a>),
}

/// How a frame is kept once the role is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Detach {
    /// Where it lies, if it can be. No later slot is freed meanwhile, so answers may run out of room.
    Lend,
    Copy,
}

/// A frame that needs no role: a slot on loan, or a packet.
pub(crate) struct Parcel<'a> {
    header: Header,
    loan: Option<(Loan, &'a Endpoint)>,
    /// With a loan it holds only the handles, and is left out if there are none.
    packet: Option<Packet>,
    no_handles: Handles,
}

impl<'a> Arrival<'_, 'a> {
    pub(super) fn stored(packet: Packet) -> Self {
        Self(Source::Inbox(packet.into()))
    }

    #[inline]
    pub(super) fn kind(&self) -> Kind {
        match &self.0 {
            Source::Ring { header, .. } | Source::Inbox(Parcel { header, .. }) => header.kind,
        }
    }

    #[inline]
    pub(crate) fn frame(&mut self) -> Frame<'_> {
        match &mut self.0 {
            Source::Ring { header, slot, handles, .. } => {
                Frame { header: *header, bytes: slot.frame(), handles: handles.0 }
            }
            Source::Inbox(parcel) => parcel.frame(),
        }
    }

    /// Makes the frame independent of the role.
    pub(super) fn detach(self, detach: Detach) -> Parcel<'a> {
        let (header, slot, handles, endpoint) = match self.0 {
            Source::Ring { header, slot, handles, endpoint } => (header, slot, handles, endpoint),
            Source::Inbox(parcel) => return parcel,
        };
        match if detach == Detach::Lend { slot.lend() } else { Err(slot) } {
            Ok(loan) => {
                endpoint.receiving.borrower.set(thread_id());
                let packet =
                    (!handles.0.is_empty()).then(|| Packet::of(Frame { header, bytes: &[], handles: handles.0 }));
                Parcel { header, loan: Some((loan, endpoint)), packet, no_handles: Vec::new() }
            }
            Err(slot) => Packet::of(Frame { header, bytes: slot.frame(), handles: handles.0 }).into(),
        }
    }
}

impl From<Packet> for Parcel<'_> {
    fn from(packet: Packet) -> Self {
        Self { header: packet.header(), loan: None, packet: Some(packet), no_handles: Vec::new() }
    }
}

impl Parcel<'_> {
    #[inline]
    pub(crate) fn frame(&mut self) -> Frame<'_> {
        let (bytes, handles) = match self.packet.as_mut().map(Packet::frame) {
            Some(frame) => (frame.bytes, frame.handles),
            None => (&[][..], &mut self.no_handles),
        };
        Frame { header: self.header, bytes: self.loan.as_ref().map_or(bytes, |(loan, _)| loan.frame()), handles }
    }
}

impl Drop for Parcel<'_> {
    fn drop(&mut self) {
        if let Some(packet) = self.packet.take() {
            packet.recycle();
        }
        let Some((loan, endpoint)) = self.loan.take() else { return };
        endpoint.receiving.borrower.set(0);
        drop(loan);
        match endpoint.read_for_answers() {
            Some(mut reading) => reading.collect_loan(),
            None => endpoint.request_read(), // weaken: loan-back
        }
    }
}
