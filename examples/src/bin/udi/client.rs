//! The driver at the top of the stack, which does the writing and reading.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use udi_channels::{End, Local, LooseEnd, Pool, Sender};
use udi_metalangs::agent::{Driver, Failure};
use udi_metalangs::gio::{self, BindCb, XferCb};

const CHUNK: usize = 64 << 10;
const IN_FLIGHT: usize = 16;
const PROGRESS_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Job {
    pub(crate) data: Arc<Vec<u8>>,
    pub(crate) report: mpsc::Sender<Result<Done, Failure>>,
}

pub(crate) struct Done {
    pub(crate) read_back: Vec<u8>,
    pub(crate) calls: usize,
    pub(crate) elapsed: Duration,
}

pub(crate) struct Client {
    job: Job,
    disk: Option<End<gio::Client>>,
}

impl Client {
    pub(crate) fn new(job: Job) -> Self {
        Self { job, disk: None }
    }
}

impl Driver for Client {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let end = parent.typed::<gio::Client>()?;
        let (disk, job) = this.with(|client| (client.disk.insert(end).sender(), client.job.clone()));
        this.spawn(async move { drop(job.report.send(copy(&disk, &job.data).await)) });
        Ok(())
    }
}

async fn copy(disk: &Sender<gio::Client>, data: &[u8]) -> Result<Done, Failure> {
    let pool = Pool::builder(IN_FLIGHT + 1, CHUNK);
    #[cfg(target_os = "linux")]
    let pool = pool.shared();
    let (pool, start) = (&pool.build()?, Instant::now());
    let mut next_report = start + PROGRESS_EVERY;
    let mut progress = |doing: &str, done: usize| {
        if Instant::now() >= next_report {
            next_report = Instant::now() + PROGRESS_EVERY;
            eprintln!("{doing}: {} of {} MiB", done >> 20, data.len() >> 20);
        }
    };
    let transfers = |write: bool| {
        let transfer = move |offset: usize| async move {
            let chunk = &data[offset..data.len().min(offset + CHUNK)];
            let mut buf = pool.take(chunk.len()).await?;
            let cb = if write {
                buf.copy_from_slice(chunk);
                XferCb::write(offset as u64, buf)
            } else {
                XferCb::read(offset as u64, buf)
            };
            Ok::<_, Failure>((offset, disk.xfer_req(cb).await?.cb.data_buf))
        };
        stream::iter((0..data.len()).step_by(CHUNK)).map(transfer).buffered(IN_FLIGHT)
    };

    disk.bind_req(BindCb::default()).await?.status.into_result()?;
    let mut writes = transfers(true);
    while let Some((offset, _)) = writes.try_next().await? {
        progress("writing", offset);
    }
    let (mut reads, mut read_back) = (transfers(false), Vec::new());
    read_back.try_reserve_exact(data.len())?;
    while let Some((offset, buf)) = reads.try_next().await? {
        read_back.extend_from_slice(&buf);
        progress("reading", offset);
    }
    disk.unbind_req(BindCb::default()).await?;
    Ok(Done { read_back, calls: 2 + 2 * data.len().div_ceil(CHUNK), elapsed: start.elapsed() })
}
