//! A service whose handlers wait, panic and call others on request, for the tests of servers and their clients.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use udi_channels::runtime::sleep;
use udi_channels::{Context, Local, Sender, StreamSender, Streaming, async_trait, deadline, metalanguage};

#[metalanguage]
pub trait Clerk {
    /// Notes `name` when it starts and when it ends, `millis` later.
    fn work(name: &str, millis: u64) -> u64;
    fn note(name: &str, millis: u64);
    #[op(idempotent)]
    fn look(name: &str, millis: u64) -> u64;
    fn time_left() -> Option<Duration>;
    /// The time left further on, and in a task.
    fn ask_next() -> (Option<Duration>, Option<Duration>);
    fn explode() -> u8;
    fn watch() -> Streaming<u64>;
    fn size(bytes: &[u8]) -> (u64, bool);
    /// Waits, and then has the stream's items noted by a task or by a thread.
    fn file(stream: Streaming<u64>, millis: u64, is_on_thread: bool);
    /// Never ends.
    #[op(abortable)]
    fn dawdle() -> ();
}

#[derive(Clone, Default)]
pub struct Journal(Arc<Mutex<Vec<String>>>);

impl Journal {
    pub fn add(&self, entry: String) {
        self.0.lock().unwrap().push(entry);
    }

    pub fn entries(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    pub fn count(&self, entry: &str) -> usize {
        self.0.lock().unwrap().iter().filter(|other| *other == entry).count()
    }
}

#[derive(Default)]
pub struct Office {
    pub journal: Journal,
    pub next: Option<Sender<Clerk>>,
    pub watchers: Vec<StreamSender<u64>>,
    pub finishes_watchers: bool,
    pub calls: u64,
}

impl Office {
    pub fn with(journal: &Journal) -> Self {
        Self { journal: journal.clone(), ..Self::default() }
    }
}

pub fn time_left() -> Option<Duration> {
    deadline().map(|deadline| deadline.saturating_duration_since(std::time::Instant::now()))
}

struct Job(Journal, String, &'static str);

impl Drop for Job {
    fn drop(&mut self) {
        self.0.add(format!("{} {}", self.2, self.1));
    }
}

#[async_trait]
impl AsyncClerkHandler for Office {
    async fn work(this: Local<Self>, name: String, millis: u64) -> u64 {
        let journal = this.with(|office| office.journal.clone());
        journal.add(format!("start {name}"));
        let mut job = Job(journal, name, "drop");
        if millis > 0 {
            sleep(Duration::from_millis(millis)).await;
        }
        job.2 = "end";
        drop(job);
        this.with(|office| {
            office.calls += 1;
            office.calls
        })
    }

    async fn note(this: Local<Self>, name: String, millis: u64) {
        Self::work(this, name, millis).await;
    }

    async fn look(this: Local<Self>, name: String, millis: u64) -> u64 {
        Self::work(this, name, millis).await
    }

    async fn time_left(_: Local<Self>) -> Option<Duration> {
        sleep(Duration::from_millis(1)).await;
        time_left()
    }

    async fn ask_next(this: Local<Self>) -> (Option<Duration>, Option<Duration>) {
        let next = this.with(|office| office.next.clone().unwrap());
        let inherited = next.time_left().await.unwrap();
        let (sender, answer) = futures::channel::oneshot::channel();
        this.spawn(async move { sender.send(next.time_left().await.unwrap()).unwrap() });
        (inherited, answer.await.unwrap())
    }

    async fn explode(_: Local<Self>) -> u8 {
        sleep(Duration::from_millis(1)).await;
        panic!("the clerk broke")
    }

    async fn watch(this: Local<Self>) -> Streaming<u64> {
        let (sender, stream) = Streaming::channel();
        if this.with(|office| office.finishes_watchers) {
            let region = this.clone();
            this.spawn(async move {
                region.draining().await;
                drop(sender.finish());
            });
        } else {
            this.with(|office| office.watchers.push(sender));
        }
        stream
    }

    async fn size(_: Local<Self>, bytes: Vec<u8>) -> (u64, bool) {
        (bytes.len() as u64, deadline().is_some())
    }

    async fn file(this: Local<Self>, mut stream: Streaming<u64>, millis: u64, is_on_thread: bool) {
        sleep(Duration::from_millis(millis)).await;
        let region = this.clone();
        let reader = async move {
            while let Some(item) = stream.recv().await.unwrap() {
                region.with(|office| office.journal.add(item.to_string()));
            }
        };
        if is_on_thread {
            std::thread::spawn(|| udi_channels::runtime::block_on(reader));
        } else {
            this.spawn(reader);
        }
    }

    async fn dawdle(this: Local<Self>) {
        Self::work(this, "dawdling".into(), 1 << 40).await;
    }
}

#[metalanguage]
pub trait Desk {
    fn block(millis: u64) -> u64;
    fn time_left() -> Option<Duration>;
    /// Posts `mark` to the next desk.
    fn pass_on() -> u8;
    fn mark();
    #[op(later)]
    fn hold() -> u8;
    fn explode() -> u8;
    #[op(later)]
    fn explode_later() -> u8;
    fn explode_quietly();
    /// Drops the replies that it holds, `millis` from now.
    fn clear(millis: u64) -> ();
}

#[derive(Default)]
pub struct Counter {
    pub calls: u64,
    pub held: Vec<DeskHoldReply>,
    pub next: Option<Sender<Desk>>,
    pub marks: Vec<Option<Duration>>,
}

impl<C: Send + 'static> DeskHandler<C> for Counter {
    fn block(&mut self, millis: u64) -> u64 {
        std::thread::sleep(Duration::from_millis(millis));
        self.calls += 1;
        self.calls
    }

    fn time_left(&mut self) -> Option<Duration> {
        time_left()
    }

    fn pass_on(&mut self) -> u8 {
        self.next.as_ref().unwrap().mark().post().map_or(0, |()| 1)
    }

    fn mark(&mut self) {
        self.marks.push(time_left());
    }

    fn hold(&mut self, _: &mut Context<'_, Self, DeskServer, C>, reply: DeskHoldReply) {
        self.held.push(reply);
    }

    fn explode(&mut self) -> u8 {
        panic!("the desk broke")
    }

    fn explode_later(&mut self, _: &mut Context<'_, Self, DeskServer, C>, _reply: DeskExplodeLaterReply) {
        panic!("the desk broke")
    }

    fn clear(&mut self, millis: u64) {
        std::thread::sleep(Duration::from_millis(millis));
        self.held.clear();
    }

    fn explode_quietly(&mut self) {
        panic!("the desk broke")
    }
}
