//! Where endpoints live. The two ends of a channel in this process share one allocation.
//!
//! So each can reach the other with no count to update, and one that has been dropped is still there
//! to send what it has queued and to drop what arrives.
//!
//! Invariant: an endpoint is made only here, and never leaves its allocation. Nothing looks at its
//! `Kin` while that is being built or dropped.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use super::{Endpoint, Rings};
use crate::config::Config;
use crate::error::Error;
use crate::ring;

/// An endpoint's ways to its own allocation and to its peer.
pub(super) struct Kin {
    peer: Option<NonNull<Endpoint>>,
    this: WeakEndpoint,
}

/// Keeps an endpoint in memory. It does not keep it open, as a `Channel` does.
#[derive(Clone)]
pub(crate) struct EndpointRef {
    /// One of `_allocation`.
    endpoint: NonNull<Endpoint>,
    _allocation: Arc<[Endpoint]>,
}

#[derive(Clone)]
pub(crate) struct WeakEndpoint {
    allocation: Weak<[Endpoint]>,
    index: usize,
}

// SAFETY: the pointer acts as a `&Endpoint`, which is `Sync`, as is asserted below.
unsafe impl Send for Kin {}
// SAFETY: as above.
unsafe impl Sync for Kin {}
// SAFETY: it acts as an `Arc<Endpoint>`.
unsafe impl Send for EndpointRef {}
// SAFETY: as above.
unsafe impl Sync for EndpointRef {}

const _: () = {
    const fn is_shareable<T: Send + Sync>() {}
    is_shareable::<Endpoint>();
};

impl EndpointRef {
    fn new(allocation: Arc<[Endpoint]>, index: usize) -> Self {
        Self { endpoint: NonNull::from(&allocation[index]), _allocation: allocation }
    }

    /// Two endpoints joined by rings on the heap.
    pub(crate) fn pair(config: Config) -> Result<(Self, Self), Error> {
        let config = config.check()?;
        let (to_second, from_first) = ring::on_heap(config.capacity)?;
        let (to_first, from_second) = ring::on_heap(config.capacity)?;
        let allocation: Arc<[Endpoint]> = Arc::new_cyclic(|allocation: &Weak<[Endpoint; 2]>| {
            let kin = |index: usize| Kin {
                peer: NonNull::new(allocation.as_ptr().cast::<Endpoint>().wrapping_add(1 - index).cast_mut()),
                this: WeakEndpoint { allocation: allocation.clone(), index },
            };
            [
                Endpoint::new(Rings { producer: to_second, consumer: from_second }, config, kin(0), None),
                Endpoint::new(Rings { producer: to_first, consumer: from_first }, config, kin(1), None),
            ]
        });
        Ok((Self::new(allocation.clone(), 0), Self::new(allocation, 1)))
    }

    /// An endpoint whose peer is in another process.
    #[cfg(any(udi_linux, loom))]
    pub(crate) fn remote(rings: Rings, config: Config, transport: Arc<dyn super::Transport>) -> Self {
        let allocation = Arc::new_cyclic(|allocation: &Weak<[Endpoint; 1]>| {
            let kin = Kin { peer: None, this: WeakEndpoint { allocation: allocation.clone(), index: 0 } };
            [Endpoint::new(rings, config, kin, Some(transport))]
        });
        Self::new(allocation, 0)
    }
}

impl Deref for EndpointRef {
    type Target = Endpoint;

    #[inline(always)]
    fn deref(&self) -> &Endpoint {
        // SAFETY: `_allocation` keeps it alive.
        unsafe { self.endpoint.as_ref() }
    }
}

impl WeakEndpoint {
    pub(crate) fn upgrade(&self) -> Option<EndpointRef> {
        self.allocation.upgrade().map(|allocation| EndpointRef::new(allocation, self.index))
    }
}

impl Endpoint {
    /// The other end, if it is in this process.
    #[inline]
    pub(crate) fn peer(&self) -> Option<&Self> {
        // SAFETY: by the invariant, the peer is built and lives as long as `self`.
        self.kin.peer.map(|peer| unsafe { peer.as_ref() })
    }

    pub(crate) fn downgrade(&self) -> WeakEndpoint {
        self.kin.this.clone()
    }

    pub(crate) fn to_ref(&self) -> EndpointRef {
        self.kin.this.upgrade().expect("an endpoint is reached only through its allocation")
    }
}
