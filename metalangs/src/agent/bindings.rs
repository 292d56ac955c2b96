//! An instance's watch on its own ends of the channels to its parent and its children.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};

use udi_channels::{Error, LooseEnd, Monitor, Wire};

use super::hosting::text;
use super::hotplug::Change;
use super::{Hotplug, lock};

/// The latest binding to each child, and under `None` to the parent.
#[derive(Clone, Default)]
pub(super) struct Bindings(Arc<Mutex<BTreeMap<Option<u32>, Watched>>>);

struct Watched {
    end: Monitor,
    failure: Arc<OnceLock<Error>>,
}

/// How one end of a binding fares.
#[derive(Wire, Default)]
pub(super) struct EndReport {
    /// What went wrong with the channel.
    pub(super) failure: Option<String>,
    /// Whether the driver has called `close` on it.
    pub(super) has_closed: bool,
    /// Whether the driver still has the end, or a sender on it.
    pub(super) is_held: bool,
}

impl Bindings {
    /// Replaces a binding. Gives the task that tells the agent if `end` fails or is closed.
    pub(super) fn watch(
        &self,
        child_id: Option<u32>,
        end: &LooseEnd,
        hotplug: Hotplug,
    ) -> impl Future<Output = ()> + Send + use<> {
        let failure = Arc::new(OnceLock::new());
        lock(&self.0).insert(child_id, Watched { end: end.channel().monitor(), failure: failure.clone() });
        let ending = end.channel().__failure();
        async move {
            if let Some(error) = ending.await {
                let _ = failure.set(error);
                hotplug.report(Change::Binding(child_id));
            }
        }
    }

    pub(super) fn report(&self, child_id: Option<u32>) -> EndReport {
        let bindings = lock(&self.0);
        let Some(Watched { end, failure }) = bindings.get(&child_id) else { return EndReport::default() };
        let has_closed = matches!(failure.get(), Some(Error::Closed));
        EndReport { failure: failure.get().filter(|_| !has_closed).map(text), has_closed, is_held: end.__is_held() }
    }

    pub(super) fn forget(&self, child_id: u32) {
        lock(&self.0).remove(&Some(child_id));
    }
}
