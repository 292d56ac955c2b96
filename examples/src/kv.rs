//! A key-value store in memory, with scans, watches and bulk uploads. `examples/kv.rs` serves it and calls it.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Bound;
use std::sync::Arc;

use udi_channels::{Error, Local, StreamSender, Streaming, Wire, async_trait, metalanguage};

/// A key and its value. A receiver can read both in their slot.
#[derive(Wire, Debug)]
pub struct Entry<'a> {
    /// The key.
    pub key: &'a str,
    /// Its value.
    pub value: &'a [u8],
}

/// Why a write was not made.
#[derive(Wire, Debug, PartialEq, Eq)]
pub enum WriteError {
    /// The store's rule does not allow this key.
    BadKey(String),
    /// An upload's stream failed for this reason.
    Incomplete(String),
}

/// Why a watch has ended.
#[derive(Wire, Debug, PartialEq, Eq)]
pub enum WatchError {
    /// The watcher fell so far behind that it would have held up writers.
    Lagged,
    /// The server is shutting down.
    Shutdown,
}

/// The store's protocol.
#[metalanguage]
pub trait Kv {
    /// The value of `key`.
    #[op(idempotent)]
    fn get(key: &str) -> Option<&[u8]>;

    /// Sets it. This is not idempotent: a repeat could undo another client's later write.
    fn put(key: &str, value: &[u8]) -> Result<(), WriteError>;

    /// The entries whose keys start with `prefix`, as they are now, in order.
    #[op(idempotent)]
    fn scan(prefix: &str) -> Streaming<Entry<'_>>;

    /// Each later write to such a key.
    #[op(idempotent)]
    fn watch(prefix: &str) -> Streaming<Entry<'_>, WatchError>;

    /// Sets all the entries, or none if their stream does not finish. Gives their number.
    fn upload(entries: Streaming<Entry<'_>>) -> Result<u64, WriteError>;
}

struct Watcher {
    prefix: String,
    sender: StreamSender<Entry<'static>, WatchError>,
}

/// The driver.
pub struct Store {
    /// A scan keeps the map that it began with, and the next write copies it.
    entries: Arc<BTreeMap<String, Vec<u8>>>,
    watchers: Vec<Watcher>,
    /// Whether a task is running [`end_watches_at_shutdown`].
    awaits_shutdown: bool,
    allows: fn(&str) -> bool,
}

impl Store {
    /// An empty store, which takes the keys that `allows` is true for.
    pub fn new(allows: fn(&str) -> bool) -> Self {
        Self { entries: Arc::default(), watchers: Vec::new(), awaits_shutdown: false, allows }
    }

    fn check(&self, key: &str) -> Result<(), WriteError> {
        if (self.allows)(key) { Ok(()) } else { Err(WriteError::BadKey(key.into())) }
    }

    /// Sets a key, and tells those who watch it.
    pub fn set(&mut self, key: String, value: Vec<u8>) {
        let is_lost = |watcher: &mut Watcher| {
            let is_watched = key.starts_with(&watcher.prefix);
            is_watched && watcher.sender.send(Entry { key: &key, value: &value }).post().is_err()
        };
        for watcher in self.watchers.extract_if(.., is_lost) {
            // It fails only if the watcher has left, rather than lagged.
            let _ = watcher.sender.fail(WatchError::Lagged);
        }
        Arc::make_mut(&mut self.entries).insert(key, value);
    }
}

/// A watch never ends by itself, and a drain would wait out its limit for it.
async fn end_watches_at_shutdown(this: Local<Store>) {
    this.draining().await;
    this.with(|store| {
        store.awaits_shutdown = false;
        for watcher in store.watchers.drain(..) {
            let _ = watcher.sender.fail(WatchError::Shutdown);
        }
    });
}

async fn send_range(
    mut sender: StreamSender<Entry<'static>>,
    entries: Arc<BTreeMap<String, Vec<u8>>>,
    prefix: String,
) -> Result<(), Error> {
    let from_prefix = entries.range::<str, _>((Bound::Included(&*prefix), Bound::Unbounded));
    for (key, value) in from_prefix.take_while(|(key, _)| key.starts_with(&prefix)) {
        sender.send(Entry { key, value }).await?;
    }
    sender.finish()
}

#[async_trait]
impl AsyncKvHandler for Store {
    async fn get(this: Local<Self>, key: String) -> Option<Vec<u8>> {
        this.with(|store| store.entries.get(&key).cloned())
    }

    async fn put(this: Local<Self>, key: String, value: Vec<u8>) -> Result<(), WriteError> {
        this.with(|store| store.check(&key).map(|()| store.set(key, value)))
    }

    async fn scan(this: Local<Self>, prefix: String) -> Streaming<Entry<'static>> {
        let (sender, stream) = Streaming::channel();
        let entries = this.with(|store| store.entries.clone());
        // An error means that the caller has left.
        this.spawn(async { drop(send_range(sender, entries, prefix).await) });
        stream
    }

    async fn watch(this: Local<Self>, prefix: String) -> Streaming<Entry<'static>, WatchError> {
        let (sender, stream) = Streaming::channel();
        this.with(|store| {
            // Otherwise those who have left would stay until their keys are written.
            if store.watchers.len() == store.watchers.capacity() {
                store.watchers.retain(|watcher| !watcher.sender.is_closed());
            }
            if !std::mem::replace(&mut store.awaits_shutdown, true) {
                this.spawn(end_watches_at_shutdown(this.clone()));
            }
            store.watchers.push(Watcher { prefix, sender });
        });
        stream
    }

    async fn upload(this: Local<Self>, mut entries: Streaming<Entry<'static>>) -> Result<u64, WriteError> {
        let mut received = Vec::new();
        while let Some(entry) = entries.recv().await.map_err(|error| WriteError::Incomplete(error.to_string()))? {
            this.with(|store| store.check(&entry.key))?;
            received.push(entry);
        }
        let count = received.len() as u64;
        this.with(|store| received.into_iter().for_each(|entry| store.set(entry.key, entry.value)));
        Ok(count)
    }
}

impl fmt::Display for WriteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadKey(key) => write!(f, "the key {key:?} is not allowed"),
            Self::Incomplete(why) => write!(f, "the upload did not finish: {why}"),
        }
    }
}

impl fmt::Display for WatchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Lagged { "the watch fell behind" } else { "the server is shutting down" })
    }
}
