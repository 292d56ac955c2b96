//! An end for a metalanguage that is known only by its tables.

use std::future::poll_fn;
use std::task::{Poll, ready};
use std::time::Duration;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Kind};
use udi_core::mei;
use udi_core::template::MetaInfo;

use crate::config::Config;
use crate::endpoint::{CallContext, Channel, Detach, Frame, Handle, IfFull, LooseEnd, Packet, Parcel};
use crate::error::Error;
use crate::protocol::{Receiver, Schema};
use crate::runtime::budget::Charge;
use crate::runtime::sleep;
use crate::runtime::spin::{Spin, Waiter};
use crate::runtime::waiters::Ticket;
use crate::sys::Hint;

/// How long `ready` waits for something other than room.
const RETRY: Duration = Duration::from_millis(1);

/// An end that sends with [`mei_call`](mei::mei_call) and receives whole frames.
///
/// It keeps no table of requests: its user picks their tags, and receives replies and refusals like
/// any other frame. It also serves to mock a peer, since it can send frames that are malformed.
///
/// ```
/// use udi_channels::mei::{Cb, Value, mei_call};
/// use udi_channels::{OpsVector, RawEnd, channel, metalanguage};
///
/// #[metalanguage]
/// pub trait Log {
///     fn line(text: &str);
/// }
///
/// let (client, mut server) = channel::<Log>();
/// let (meta, receiver) = (Log::meta_info(), LogServer::OPS_NUM);
/// let raw = RawEnd::new(client.into(), meta, Log::OPS_NUM)?;
/// mei_call(Cb::new(&raw, vec![]), meta, receiver, 1, vec![Value::Text("hello".into())])?;
/// server.recv(|LogCall::Line { text }| assert_eq!(text, "hello")).wait()?;
/// # Ok::<(), udi_channels::Error>(())
/// ```
#[derive(Debug)]
pub struct RawEnd {
    end: LooseEnd,
    schema: Schema,
    /// 1 if the last call was beyond what an untrusted peer will hold. Nothing signals the end of that.
    was_held_back: Hint,
}

/// A frame that a [`RawEnd`] has received.
#[derive(Debug)]
#[non_exhaustive]
pub struct RawFrame {
    /// The frame's header.
    pub header: Header,
    /// The whole frame, for the host's ABI.
    pub bytes: Vec<u8>,
    /// The call as values, unless the frame is an abort or a refusal, or they would take more than
    /// 256 MiB and 16 times its size.
    pub call: Option<mei::Call>,
    /// What [`Value::Handle`](mei::Value::Handle) refers to.
    pub handles: Vec<Handle>,
}

impl RawEnd {
    /// Makes a channel in this process. The first end receives the vector `ops_num`.
    ///
    /// # Errors
    /// The vector or its peer is not in the tables, or as for [`channel_with`](crate::channel_with).
    pub fn pair(meta: &'static MetaInfo, ops_num: u8, config: Config) -> Result<(Self, Self), Error> {
        let schema = Schema { meta, ops_num };
        let (first, second) = LooseEnd::pair_of(schema, config)?;
        Ok((Self::new(first, meta, ops_num)?, Self::new(second, meta, schema.peer()?.ops_num)?))
    }

    /// Takes over an end that receives the vector `ops_num`.
    ///
    /// # Errors
    /// The end has another type, or is still in use through senders.
    pub fn new(end: LooseEnd, meta: &'static MetaInfo, ops_num: u8) -> Result<Self, Error> {
        let schema = Schema { meta, ops_num };
        let end = end.bind(schema)?;
        end.make_raw(Receiver::Raw)?;
        Ok(Self { end, schema, was_held_back: Hint::new(0) })
    }

    /// The end without its ops: for closing, spawning and counters.
    pub fn channel(&self) -> &Channel {
        self.end.channel()
    }

    /// Where to send a call that refers to `handles`. They are taken only if it is sent.
    pub fn with_handles<'a>(
        &'a self,
        handles: &'a mut Vec<Handle>,
    ) -> impl mei::Channel<Output = (), Error = Error> + 'a {
        WithHandles(self, handles)
    }

    /// Sends a frame as it is, but for its length and handle count. It never waits.
    ///
    /// # Errors
    /// [`Error::Full`] if there is no room or too many requests are in flight; see
    /// [`ready`](Self::ready). An unreadable header, or an answer when none is owed. Otherwise as for
    /// [`Sending`](crate::Sending). The handles are left in place then.
    pub fn send_frame(&self, frame: &[u8], handles: &mut Vec<Handle>) -> Result<(), Error> {
        let header = Header::read(frame, Abi::HOST)?;
        if !header.kind.is_op() && !matches!(header.kind, Kind::Abort | Kind::Refusal) {
            return Err(Error::Invalid("only calls, aborts and refusals can be sent as frames"));
        }
        let mut taken = handles.drain(..).map(Some).collect();
        let sent = self.end.endpoint().send_frame(Frame { header, bytes: frame, handles: &mut taken }, IfFull::Refuse);
        handles.extend(taken.into_iter().flatten());
        let is_refused = header.kind == Kind::OneWay && matches!(sent, Err(Error::Full));
        self.was_held_back.set(u64::from(is_refused && self.end.endpoint().is_flushed()));
        sent
    }

    /// Waits until the peer has read all that was sent, so that any call will find room in the ring.
    /// After a one-way call that was beyond the peer's `max_buffered`, it also waits a millisecond. It is cancel safe.
    pub async fn ready(&self) {
        struct Place<'a>(&'a Channel, Ticket);
        impl Drop for Place<'_> {
            fn drop(&mut self) {
                self.0.endpoint().stop_awaiting_flushed(&mut self.1);
            }
        }
        if self.was_held_back.get() != 0 {
            self.was_held_back.set(0);
            sleep(RETRY).await;
        }
        let mut place = Place(self.channel(), Ticket::default());
        let mut charge = Charge::Due;
        let endpoint = self.end.endpoint();
        poll_fn(|cx| {
            ready!(charge.poll(cx.waker()));
            if endpoint.is_flushed() {
                return Poll::Ready(());
            }
            endpoint.await_flushed(&mut place.1, cx.waker());
            Poll::Pending
        })
        .await;
    }

    /// Copies a frame out, unless it is an op that this end lacks. A malformed one closes the channel.
    fn take(&self, mut parcel: Parcel<'_>) -> Result<Option<RawFrame>, Error> {
        self.read(parcel.frame()).map_err(|error| self.end.endpoint().fail(error))
    }

    fn read(&self, frame: Frame<'_>) -> Result<Option<RawFrame>, Error> {
        let header = frame.header;
        let Schema { meta, ops_num } = self.schema;
        if header.kind.is_op() && header.ops_num != ops_num {
            return Err(FrameError::UnknownVector(header.ops_num).into());
        }
        if header.kind.is_op() && meta.op(ops_num, header.vec_idx).is_err() {
            return Ok(self.end.endpoint().unknown_op(header).map(|()| None)?);
        }
        CallContext::take_from(frame.handles);
        let mut packet = Packet::of(frame).opened();
        packet.seal();
        let header = packet.header();
        let call = match header.kind.is_op().then(|| mei::Call::read(meta, packet.bytes(), Abi::HOST)) {
            Some(Err(FrameError::TooMuchMemory)) => None,
            call => call.transpose()?,
        };
        Ok(Some(RawFrame {
            header,
            bytes: packet.bytes().into(),
            call,
            handles: packet.handles_mut().drain(..).flatten().collect(),
        }))
    }

    /// Receives a frame if one has arrived.
    ///
    /// # Errors
    /// As for [`Recv`](crate::Recv).
    pub fn try_recv(&mut self) -> Result<Option<RawFrame>, Error> {
        while let Some(parcel) = self.end.endpoint().try_call(Detach::Lend)? {
            if let Some(frame) = self.take(parcel)? {
                return Ok(Some(frame));
            }
        }
        Ok(None)
    }

    /// Waits for a frame. It is cancel safe.
    ///
    /// # Errors
    /// As for [`Recv`](crate::Recv).
    pub async fn recv(&mut self) -> Result<RawFrame, Error> {
        loop {
            let mut spin = Spin::Unstarted;
            let mut charge = Charge::Due;
            let next = poll_fn(|cx| {
                ready!(charge.poll(cx.waker()));
                self.end
                    .endpoint()
                    .poll_call(&mut spin, cx.waker(), Waiter::task(cx.waker()), Detach::Lend)
                    .map(|parcel| self.take(parcel?))
            });
            if let Some(frame) = next.await? {
                return Ok(frame);
            }
        }
    }
}

struct WithHandles<'a>(&'a RawEnd, &'a mut Vec<Handle>);

impl mei::Channel for WithHandles<'_> {
    type Output = ();
    type Error = Error;

    fn send(self, call: mei::Call) -> Result<(), Error> {
        let Self(end, handles) = self;
        if call.header.ops_num != end.schema.peer()?.ops_num {
            return Err(Error::Invalid("this op belongs to a vector that this end does not send to"));
        }
        let frame = call.to_frame(Abi::HOST)?;
        if usize::from(Header::read(&frame, Abi::HOST)?.handles) > handles.len() {
            return Err(Error::Invalid("the call refers to a handle that was not given"));
        }
        end.send_frame(&frame, handles)
    }
}

/// Sends as [`RawEnd::send_frame`] does.
impl mei::Channel for &RawEnd {
    type Output = ();
    type Error = Error;

    fn send(self, call: mei::Call) -> Result<(), Error> {
        WithHandles(self, &mut Vec::new()).send(call)
    }
}
