//! An instance's watch on its own ends of the channels to its parent and its children.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};

use udi_channels::{Error, LooseEnd};

use super::hotplug::Change;
use super::{Hotplug, lock};

/// The latest binding to each child, and under `None` to the parent, with the error that ended it.
#[derive(Clone, Default)]
pub(super) struct Bindings(Arc<Mutex<BTreeMap<Option<u32>, Ending>>>);

type Ending = Arc<OnceLock<Error>>;

impl Bindings {
    /// Replaces a binding. Gives the task that tells the agent if `end` fails.
    pub(super) fn watch(
        &self,
        child_id: Option<u32>,
        end: &LooseEnd,
        hotplug: Hotplug,
    ) -> impl Future<Output = ()> + Send + use<> {
        let ending = Arc::new(OnceLock::new());
        lock(&self.0).insert(child_id, ending.clone());
        let failure = end.channel().__failure();
        async move {
            if let Some(error) = failure.await {
                let _ = ending.set(error);
                hotplug.report(Change::Binding(child_id));
            }
        }
    }

    pub(super) fn failure(&self, child_id: Option<u32>) -> Option<Error> {
        lock(&self.0).get(&child_id)?.get().cloned()
    }

    pub(super) fn forget(&self, child_id: u32) {
        lock(&self.0).remove(&Some(child_id));
    }
}
