//! One client's requests, from its socket to the disk and back.
//!
//! Each connection has a pool of its own, and each request holds at least one of its buffers until
//! the reply is written. So the pool bounds what a client has in flight, and a client that stops
//! reading its replies holds up only itself.

use std::io::{self, IoSlice};
use std::os::unix::net::UnixStream;

use futures::channel::mpsc;
use futures::future::{join, join_all};
use futures::{StreamExt, stream};
use udi_channels::{Buf, CallError, Pool, Sender};
use udi_examples::block;
use udi_metalangs::gio::{self, XferCb};

use crate::request::{Command, MAX_PAYLOAD, Refusal, Request};
use crate::socket::{MAX_AHEAD, Reader, send, violation};

/// A longer read or write becomes several transfers.
const CHUNK: usize = 256 << 10;
/// A simple reply cannot report an error once its data has begun, so the longest read must fit.
const BUFFERS: usize = MAX_PAYLOAD / CHUNK;

/// The device below the front end.
#[derive(Clone)]
pub(crate) struct Disk {
    pub(crate) sender: Sender<gio::Client>,
    pub(crate) size: u64,
}

/// A request that has been read in full.
struct Job {
    request: Request,
    checked: Result<(), Refusal>,
    /// The payload or the room for it; if there is none, one empty buffer.
    buffers: Vec<Buf>,
}

struct Reply {
    header: [u8; 16],
    buffers: Vec<Buf>,
}

/// The requests of one connection.
struct Intake<'a> {
    reader: Reader<'a>,
    pool: Pool,
    size: u64,
    /// Reading far ahead fetches many headers at once. After a write it would more likely fetch the
    /// next one's data, which belongs in a pool buffer.
    ahead: usize,
}

impl Intake<'_> {
    /// Gives `None` once the client has asked to disconnect.
    async fn next(&mut self) -> io::Result<Option<Job>> {
        let header = self.reader.array(self.ahead).await?;
        let request = Request::parse(header).ok_or_else(|| violation("a request has the wrong magic number"))?;
        if request.command == Command::Disconnect {
            return Ok(None);
        }
        let (checked, is_write) = (request.check(self.size), request.command == Command::Write);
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
        Ok(Some(Job { request, checked, buffers }))
    }
}

impl Disk {
    async fn transfer(&self, cb: XferCb) -> Result<Buf, Refusal> {
        match self.sender.xfer_req(cb).await {
            Ok(ack) => Ok(ack.cb.data_buf),
            Err(CallError::Exception(nak)) if nak.status == block::NO_SPACE => Err(Refusal::NoSpace),
            Err(_) => Err(Refusal::Io),
        }
    }

    /// Reads or writes the buffers. On success they are all back in their places.
    async fn move_data(&self, request: &Request, buffers: &mut [Buf]) -> Result<(), Refusal> {
        let make = if request.command == Command::Read { XferCb::read } else { XferCb::write };
        let chunk = async |(index, buffer): (usize, &mut Buf)| {
            let cb = make(request.extent.offset + (index * CHUNK) as u64, std::mem::take(buffer));
            self.transfer(cb).await.map(|back| *buffer = back)
        };
        match buffers {
            [only] => chunk((0, only)).await,
            // Every chunk is awaited, so that none can land after an error has been reported.
            _ => join_all(buffers.iter_mut().enumerate().map(chunk)).await.into_iter().collect(),
        }
    }

    async fn carry_out(&self, request: &Request, buffers: &mut [Buf]) -> Result<(), Refusal> {
        match request.command {
            Command::Read | Command::Write => self.move_data(request, buffers).await?,
            Command::Trim | Command::WriteZeroes => {
                let op = if request.forbids_holes() { block::ZERO } else { block::DISCARD };
                self.transfer(request.extent.command(op)).await?;
            }
            _ => {}
        }
        if request.flushes() {
            self.transfer(XferCb { op: block::FLUSH, ..XferCb::default() }).await?;
        }
        Ok(())
    }

    async fn answer(&self, Job { request, checked, mut buffers }: Job) -> Reply {
        let outcome = if checked.is_ok() { self.carry_out(&request, &mut buffers).await } else { checked };
        if outcome.is_err() || request.command != Command::Read {
            buffers.truncate(1);
            buffers[0].truncate(0);
        }
        Reply { header: request.reply(outcome), buffers }
    }
}

/// Serves requests until the client disconnects. Those that came in full are carried out even then.
pub(crate) async fn serve(stream: &UnixStream, reader: Reader<'_>, disk: &Disk) -> io::Result<()> {
    let pool = Pool::builder(BUFFERS, CHUNK).shared().build().map_err(io::Error::other)?;
    let (mut intake, mut ending) = (Intake { reader, pool, size: disk.size, ahead: 0 }, Ok(()));
    let (finished, replies) = mpsc::unbounded();
    let jobs = stream::unfold((&mut intake, &mut ending), |(intake, ending)| async {
        let job = intake.next().await.map_err(|error| *ending = Err(error)).ok()??;
        Some((job, (intake, ending)))
    });
    let work = async move {
        let answer = |job| async { drop(finished.unbounded_send(disk.answer(job).await)) };
        jobs.for_each_concurrent(None, answer).await;
    };
    let ((), written) = join(work, write_replies(stream, replies)).await;
    ending.and(written)
}

/// Writes all the replies that are ready in one system call.
async fn write_replies(stream: &UnixStream, replies: mpsc::UnboundedReceiver<Reply>) -> io::Result<()> {
    let mut batches = replies.ready_chunks(BUFFERS);
    while let Some(batch) = batches.next().await {
        let mut parts = Vec::with_capacity(2 * batch.len());
        for Reply { header, buffers } in &batch {
            parts.push(IoSlice::new(header));
            parts.extend(buffers.iter().map(|buffer| IoSlice::new(buffer)));
        }
        send(stream, &mut parts).await?;
    }
    Ok(())
}
