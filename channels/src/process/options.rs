//! Who gets in, and how much they may use.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Credentials;
use crate::config::Config;

type Rule = Arc<dyn Fn(&Credentials) -> bool + Send + Sync>;

/// How to set up channels to other processes.
///
/// By default only a peer of the same user gets in, and it is *trusted*: its calls are read in
/// place and shared pools are lent to it, so a peer that scribbles on that memory can corrupt this
/// process. From an *untrusted* peer everything is copied before it is checked, so it cannot
/// corrupt this process. It can still delay it, by sending a descriptor that is slow to close.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(super) config: Config,
    allow: Option<Rule>,
    distrust: Option<Rule>,
    pub(super) handshake_timeout: Duration,
    pub(super) max_channels: usize,
    pub(super) max_streams: usize,
    pub(super) max_descriptors: usize,
    pub(super) max_buffer: usize,
    pub(super) max_buffered: usize,
    /// Set for the handshake with a client that a server will turn away.
    pub(super) is_full: bool,
}

impl Options {
    /// The defaults, which each method states.
    pub fn new() -> Self {
        Self {
            config: Config::new(),
            allow: None,
            distrust: None,
            handshake_timeout: Duration::from_secs(10),
            max_channels: 64,
            max_streams: 16_384,
            max_descriptors: 512,
            max_buffer: 64 << 20,
            max_buffered: 256 << 20,
            is_full: false,
        }
    }

    /// The channel's settings. Of the two sides' sizes, the smaller is used.
    pub fn config(self, config: Config) -> Self {
        Self { config, ..self }
    }

    /// Lets in the peers of other users for which `rule` is true. They are untrusted.
    pub fn allow(self, rule: impl Fn(&Credentials) -> bool + Send + Sync + 'static) -> Self {
        Self { allow: Some(Arc::new(rule)), ..self }
    }

    /// Treats every peer as untrusted.
    pub fn untrusted(self) -> Self {
        self.distrust(|_| true)
    }

    /// Treats the peers of the same user for which `rule` is true as untrusted.
    pub fn distrust(self, rule: impl Fn(&Credentials) -> bool + Send + Sync + 'static) -> Self {
        Self { distrust: Some(Arc::new(rule)), ..self }
    }

    /// How long the peer may take over the handshake: 10 s.
    pub fn handshake_timeout(self, handshake_timeout: Duration) -> Self {
        Self { handshake_timeout, ..self }
    }

    /// How many channels an untrusted peer may have open beside the first: 64. One more waits
    /// a second for a place, and then ends with the cause.
    pub fn max_channels(self, max_channels: usize) -> Self {
        Self { max_channels, ..self }
    }

    /// How many [streams](crate::Streaming) an untrusted peer may have sent that are still open: 16,384.
    /// One more fails with the cause.
    pub fn max_streams(self, max_streams: usize) -> Self {
        Self { max_streams, ..self }
    }

    /// How many descriptors from an untrusted peer may wait for their calls to be read: 512. More
    /// stay in the socket until then, but for those of one message on each channel.
    pub fn max_descriptors(self, max_descriptors: usize) -> Self {
        Self { max_descriptors, ..self }
    }

    /// The most bytes of buffers in one call to this side: 64 MiB, and at most 2 GiB. A call that
    /// does not fit the ring counts as a buffer too.
    pub fn max_buffer(self, max_buffer: usize) -> Self {
        Self { max_buffer: max_buffer.clamp(1, 1 << 31), ..self }
    }

    /// How many bytes of buffers from an untrusted peer's calls may be alive here at once: 256 MiB.
    /// The peer is told. Further calls wait, and a request fails after a second.
    pub fn max_buffered(self, max_buffered: usize) -> Self {
        Self { max_buffered, ..self }
    }

    pub(super) fn admits_others(&self) -> bool {
        self.allow.is_some()
    }

    /// Whether a peer is trusted, or `None` if it may not come in.
    pub(super) fn judge(&self, peer: &Credentials, is_own_user: bool) -> Option<bool> {
        let holds = |rule: &Option<Rule>| rule.as_ref().is_some_and(|rule| rule(peer));
        if is_own_user { Some(!holds(&self.distrust)) } else { holds(&self.allow).then_some(false) }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options").field("config", &self.config).finish_non_exhaustive()
    }
}
