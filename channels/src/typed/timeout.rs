//! Senders whose requests have a deadline.

use std::time::Duration;

use super::ops::Typed;
use crate::endpoint::Channel;

/// Gives a sender's requests a deadline that travels with them. Every [`Sender`](crate::Sender) has it.
pub trait WithTimeout: Sized {
    /// A sender on the same end, each of whose requests fails with [`Error::TimedOut`](crate::Error::TimedOut)
    /// if it has no answer `timeout` after it was made. One-way calls are sent as ever.
    ///
    /// The handler can read the [`deadline`](crate::deadline), and its own requests inherit it. A request
    /// whose time has run out is not started. An async handler is dropped then, which frees the request's place
    /// among those in flight. A timeout on the caller's side alone does neither.
    ///
    /// ```
    /// use std::time::Duration;
    /// use udi_channels::{Error, Local, Region, WithTimeout, async_trait, channel, metalanguage};
    ///
    /// #[metalanguage]
    /// pub trait Oracle {
    ///     fn ask() -> u32;
    /// }
    ///
    /// struct Silent;
    ///
    /// #[async_trait]
    /// impl AsyncOracleHandler for Silent {
    ///     async fn ask(_: Local<Self>) -> u32 {
    ///         assert!(udi_channels::deadline().is_some());
    ///         std::future::pending().await
    ///     }
    /// }
    ///
    /// let (client, server) = channel::<Oracle>();
    /// Region::new(Silent).serve(server).spawn();
    /// assert!(matches!(client.with_timeout(Duration::from_millis(10)).ask().wait(), Err(Error::TimedOut)));
    /// ```
    #[must_use]
    fn with_timeout(&self, timeout: Duration) -> Self;
}

impl<S: From<Typed> + AsRef<Channel>> WithTimeout for S {
    fn with_timeout(&self, timeout: Duration) -> Self {
        Typed(self.as_ref().with_timeout(timeout)).into()
    }
}
