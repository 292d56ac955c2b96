//! One client's requests, from its socket to the disk and back.
//!
//! Each connection has a pool of its own, and each request holds at least one of its buffers until
//! the reply is written. So the pool bounds what a client has in flight, and a client that stops
//! reading its replies holds up only itself.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::pin::pin;

use futures::channel::{mpsc, oneshot};
use futures::future::{Either, Shared, join, select};
use futures::{StreamExt, stream};
use rustix::process::{Resource, getrlimit};
use udi_channels::{Buf, CallError, Pool, Sender};
use udi_examples::block;
use udi_metalangs::gio::{self, XferCb, XferNak};

use crate::export::Export;
use crate::reply::{Header, describe_runs};
use crate::request::{Command, MAX_PAYLOAD, Refusal, Request};
use crate::socket::{MAX_AHEAD, Reader, send, violation};

/// A longer read or write becomes several transfers.
const CHUNK: usize = 256 << 10;
/// A reply cannot report an error once its data has begun, so the longest read must fit.
const BUFFERS: usize = MAX_PAYLOAD / CHUNK;
/// The most requests that are carried out and answered together.
const BATCH: usize = 16;

/// Ready once the server is shutting down.
pub(crate) type Stop = Shared<oneshot::Receiver<()>>;

/// The device below the front end.
#[derive(Clone)]
pub(crate) struct Disk {
    pub(crate) sender: Sender<gio::Client>,
    pub(crate) export: Export,
}

/// A request that has been read in full.
struct Job {
    request: Request,
    outcome: Result<(), Refusal>,
    /// The payload or the room for it; if there is none, one empty buffer.
    buffers: Vec<Buf>,
}

/// The requests of one connection.
struct Intake<'a> {
    stream: &'a UnixStream,
    reader: Reader<'a>,
    /// Until it has been acted on.
    stop: Option<Stop>,
    pool: Pool,
    export: Export,
    /// Reading far ahead fetches many headers at once. After a write it would more likely fetch the
    /// next one's data, which belongs in a pool buffer.
    ahead: usize,
}

impl Intake<'_> {
    /// A stop is heeded only here, between requests. Those that are in the socket by then are still read.
    async fn header(&mut self) -> io::Result<[u8; Request::LEN]> {
        let mut header = pin!(self.reader.array(self.ahead));
        if let Some(stop) = &mut self.stop {
            if let Either::Right((header, _)) = select(stop, &mut header).await {
                return header;
            }
            self.stop = None;
            self.stream.shutdown(Shutdown::Read)?;
        }
        header.await
    }

    /// Gives `None` once the client has asked to disconnect.
    async fn next(&mut self) -> io::Result<Option<Job>> {
        let header = self.header().await?;
        let request = Request::parse(header).ok_or_else(|| violation("a request has the wrong magic number"))?;
        if request.command == Command::Disconnect {
            return Ok(None);
        }
        let (checked, is_write) = (request.check(&self.export), request.command == Command::Write);
        self.ahead = if is_write { 0 } else { MAX_AHEAD };
        if is_write && checked.is_err() {
            self.reader.skip(request.payload()).await?;
        }
        let (mut left, mut buffers) = (checked.map_or(0, |()| request.payload()), Vec::new());
        while left > 0 || buffers.is_empty() {
            let mut buffer = self.pool.take(left.min(CHUNK)).await.map_err(io::Error::other)?;
            left -= buffer.len();
            if is_write {
                self.reader.fill(&mut buffer, if left == 0 { Request::LEN } else { 0 }).await?;
            }
            buffers.push(buffer);
        }
        Ok(Some(Job { request, outcome: checked, buffers }))
    }
}

impl Job {
    /// Hands each of the job's transfers to `issue`, with its buffer.
    fn split(&mut self, mut issue: impl FnMut(XferCb)) {
        let (request, offsets) = (self.request, (0..).map(|index| self.request.extent.offset + index * CHUNK as u64));
        match request.command {
            _ if self.outcome.is_err() => {}
            Command::Read => self.buffers.drain(..).zip(offsets).for_each(|(buf, at)| issue(XferCb::read(at, buf))),
            Command::Write => self.buffers.drain(..).zip(offsets).for_each(|(buf, at)| issue(XferCb::write(at, buf))),
            Command::WriteZeroes if request.forbids_holes() => issue(request.extent.command(block::ZERO)),
            Command::WriteZeroes | Command::Trim => issue(request.extent.command(block::DISCARD)),
            Command::BlockStatus => {
                issue(XferCb { data_buf: self.buffers.remove(0), ..request.extent.command(block::MAP) });
            }
            Command::Flush | Command::Disconnect | Command::Unknown => {}
        }
    }

    /// What follows the reply's header.
    fn data(&self) -> &[Buf] {
        if self.request.command.fetches() && self.outcome.is_ok() { &self.buffers } else { &[] }
    }
}

fn refusal(error: &CallError<XferNak>) -> Refusal {
    if matches!(error, CallError::Exception(nak) if nak.status == block::NO_SPACE) {
        Refusal::NoSpace
    } else {
        Refusal::Io
    }
}

/// Carries out jobs that came together: all their transfers at once, and then at most one flush.
async fn carry_out(disk: &Sender<gio::Client>, jobs: &mut [Job]) {
    let mut calls = Vec::with_capacity(jobs.len());
    for (index, job) in jobs.iter_mut().enumerate() {
        job.split(|cb| calls.push((index, disk.xfer_req(cb))));
    }
    let mut calls = calls.into_iter();
    while let Some((index, call)) = calls.next() {
        let job = &mut jobs[index];
        match call.await {
            Ok(mut ack) => {
                if job.request.command == Command::BlockStatus {
                    describe_runs(&mut ack.cb.data_buf);
                }
                job.buffers.push(ack.cb.data_buf);
            }
            Err(error) => {
                if job.outcome.is_ok() {
                    job.outcome = Err(refusal(&error));
                    // The rest of the request is of no use, and may kill the disk driver as this part did.
                    for (_, call) in calls.as_mut_slice().iter_mut().take_while(|(of, _)| *of == index) {
                        call.abort();
                    }
                }
                if let CallError::Exception(nak) = error {
                    job.buffers.push(nak.cb.data_buf);
                }
            }
        }
    }
    let awaits_flush = |job: &Job| job.outcome.is_ok() && job.request.flushes();
    if jobs.iter().any(awaits_flush)
        && let Err(error) = disk.xfer_req(XferCb { op: block::FLUSH, ..XferCb::default() }).await
    {
        jobs.iter_mut().filter(|job| awaits_flush(job)).for_each(|job| job.outcome = Err(refusal(&error)));
    }
}

/// A shared pool takes a descriptor, and counts against `ulimit -f`. Where either is short the pool
/// is private, and its data is copied to an isolated disk driver.
fn new_pool(stream: &UnixStream) -> io::Result<Pool> {
    // The kernel gave the socket the lowest number that was free.
    let is_crowded = getrlimit(Resource::Nofile).current.is_some_and(|limit| stream.as_raw_fd() as u64 >= limit / 2);
    let shared = if is_crowded { None } else { Pool::builder(BUFFERS, CHUNK).shared().build().ok() };
    shared.map_or_else(|| Pool::builder(BUFFERS, CHUNK).build(), Ok).map_err(io::Error::other)
}

/// Serves requests until the client disconnects. Those that came in full are carried out even then.
pub(crate) async fn serve(stream: &UnixStream, reader: Reader<'_>, disk: &Disk, stop: Stop) -> io::Result<()> {
    let pool = new_pool(stream)?;
    let mut intake = Intake { stream, reader, stop: Some(stop), pool, export: disk.export, ahead: 0 };
    let mut ending = Ok(());
    let (finished, batches) = mpsc::unbounded();
    let jobs = stream::unfold((&mut intake, &mut ending), |(intake, ending)| async {
        let job = intake.next().await.map_err(|error| *ending = Err(error)).ok()??;
        Some((job, (intake, ending)))
    });
    let work = async move {
        let finished = &finished;
        let run = |mut batch: Vec<Job>| async move {
            carry_out(&disk.sender, &mut batch).await;
            // If the client has gone, nobody wants the replies.
            let _ = finished.unbounded_send(batch);
        };
        jobs.ready_chunks(BATCH).for_each_concurrent(None, run).await;
    };
    let ((), written) = join(work, write_replies(stream, &disk.export, batches)).await;
    ending.and(written)
}

/// Writes each batch's replies in one system call, if the socket takes them.
async fn write_replies(
    stream: &UnixStream,
    export: &Export,
    mut batches: mpsc::UnboundedReceiver<Vec<Job>>,
) -> io::Result<()> {
    while let Some(batch) = batches.next().await {
        let headers: Vec<_> =
            batch.iter().map(|job| Header::new(export, &job.request, job.outcome, job.data())).collect();
        let mut parts = Vec::with_capacity(2 * batch.len());
        for (header, job) in headers.iter().zip(&batch) {
            parts.push(IoSlice::new(header.as_bytes()));
            parts.extend(job.data().iter().map(|buffer| IoSlice::new(buffer)));
        }
        send(stream, &mut parts).await?;
    }
    Ok(())
}
