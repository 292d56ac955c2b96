//! Counts requests on an end that cannot leave that to its table and to its peer.

use crate::error::Error;

/// For an end whose peer is untrusted, or which is raw and so has no table.
pub(crate) struct Credit {
    limit: usize,
    /// Requests received and not answered.
    owed: usize,
    /// On a raw end, requests sent and not answered.
    awaited: usize,
}

impl Credit {
    pub(crate) fn new(max_in_flight: usize) -> Self {
        Self { limit: max_in_flight, owed: 0, awaited: 0 }
    }

    /// Starts counting, with `owed` requests already received.
    pub(crate) fn start(&mut self, owed: usize) {
        self.owed = owed;
    }

    pub(crate) fn receive_request(&mut self) -> Result<(), Error> {
        self.owed += 1;
        if self.owed > self.limit { Err(Error::Protocol("the peer has too many requests in flight")) } else { Ok(()) }
    }

    /// Call it before the answer is visible, since the peer may send a new request at once.
    pub(crate) fn send_answer(&mut self) -> Result<(), Error> {
        self.owed = self.owed.checked_sub(1).ok_or(Error::Invalid("an answer matches no request"))?;
        Ok(())
    }

    /// Undoes [`send_answer`](Self::send_answer).
    pub(crate) fn answer_not_sent(&mut self) -> Result<(), Error> {
        self.receive_request()
    }

    pub(crate) fn send_request(&mut self) -> Result<(), Error> {
        if self.awaited >= self.limit {
            return Err(Error::Full);
        }
        self.awaited += 1;
        Ok(())
    }

    /// Counts an answer, or a request that was not sent after all.
    pub(crate) fn receive_answer(&mut self) -> Result<(), Error> {
        self.awaited = self.awaited.checked_sub(1).ok_or(Error::Protocol("an answer matches no request"))?;
        Ok(())
    }

    /// The most urgent frames that can be queued for a peer that keeps the rules.
    pub(crate) fn most_urgent(&self) -> usize {
        /// For a hello, a close, and aborts whose requests have been answered meanwhile.
        const SLACK: usize = 300;
        // An answer to each of its requests, and an abort for each of ours.
        2 * self.limit + SLACK
    }
}
