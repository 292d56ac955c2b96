//! What a thread that runs users' code takes over from the one that starts it.

use super::affinity::Affinity;

pub(crate) struct Surroundings {
    affinity: Affinity,
    #[cfg(all(feature = "tokio", not(loom)))]
    runtime: Option<tokio::runtime::Handle>,
}

impl Surroundings {
    pub(crate) fn here() -> Self {
        Self {
            affinity: Affinity::unpinned(),
            #[cfg(all(feature = "tokio", not(loom)))]
            runtime: tokio::runtime::Handle::try_current().ok(),
        }
    }

    /// Call it on the new thread, with all that this does.
    pub(crate) fn run<T>(self, work: impl FnOnce() -> T) -> T {
        self.affinity.apply();
        #[cfg(all(feature = "tokio", not(loom)))]
        let _context = self.runtime.as_ref().map(tokio::runtime::Handle::enter);
        work()
    }
}
