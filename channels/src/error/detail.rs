//! What differs in an op that two sides declare differently.
//!
//! Programs match `Mismatch::Op(name)`, which has no room for more. So the text is kept beside the
//! error, for as long as that lives.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use udi_core::handshake::Mismatch;

static DETAILS: Mutex<Vec<(Weak<Mismatch>, String)>> = Mutex::new(Vec::new());

pub(super) fn attach(mismatch: &Arc<Mismatch>, detail: String) {
    let mut details = DETAILS.lock().unwrap_or_else(PoisonError::into_inner);
    details.retain(|(mismatch, _)| mismatch.strong_count() > 0);
    details.push((Arc::downgrade(mismatch), detail));
}

/// What follows the mismatch's own text.
pub(super) fn of(mismatch: &Arc<Mismatch>) -> String {
    let details = DETAILS.lock().unwrap_or_else(PoisonError::into_inner);
    let found = details.iter().find(|(other, _)| other.as_ptr() == Arc::as_ptr(mismatch));
    found.map(|(_, detail)| format!(": {detail}")).unwrap_or_default()
}
