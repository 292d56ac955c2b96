//! From a connected socket to a channel.
//!
//! Each side sends its hello, with its credentials on the first byte, and checks the other's. The
//! side with the higher vector number then sends a verdict. The other answers with its own, to
//! which it attaches the channel's memory. Extended sides follow their verdict with an [`Offer`].

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::{AddressFamily, SendAncillaryMessage, SocketAddrUnix, SocketFlags, SocketType, UCred, sockopt};
use rustix::process::{Pid, PidfdFlags, getegid, geteuid, getpid, pidfd_open};
use udi_core::Abi;
use udi_core::handshake::{Hello, Mismatch};

use super::connection::{Source, establish};
use super::credentials::{FirstByte, read_first_byte};
use super::parts::Parts;
use super::terms::{NO_LIMIT, Offer, Peer, shape_to_make};
use super::users::OwnUser;
use super::{Credentials, Options, socket};
use crate::buf::Budget;
use crate::config::Config;
use crate::endpoint::LooseEnd;
use crate::error::Error;
use crate::protocol::{EXTENDED, FULL, PATIENCE, Schema, check_hellos, check_room};
use crate::ring::mapped::Shape;
use crate::runtime::{readable, sleep, timeout, writable};
use crate::sys::limits::is_shortage;
use crate::typed::{End, OpsVector, schema_of};

const REFUSED: u8 = 0;
const TRUSTED: u8 = 1;
const UNTRUSTED: u8 = 2;

/// The pause after a refusal by the kernel that will pass, but not with an event.
const TRY_AGAIN: Duration = Duration::from_millis(5);

fn hung_up() -> Error {
    Error::terminated("it closed the connection during the handshake")
}

fn denied(why: String) -> Error {
    io::Error::new(io::ErrorKind::PermissionDenied, why).into()
}

/// Adds what was being done, and to which path, to an error.
pub(super) fn about(doing: &str, path: &Path, error: impl Into<io::Error>) -> Error {
    let error = error.into();
    // As the system's own tools show an abstract name.
    let path = path.display().to_string().replace('\0', "@");
    io::Error::new(error.kind(), format!("cannot {doing} {path}: {error}")).into()
}

/// The name, if `path` stands for one in the abstract namespace.
pub(super) fn abstract_name(path: &Path) -> Option<&[u8]> {
    path.as_os_str().as_bytes().strip_prefix(&[0])
}

pub(super) fn socket_address(path: &Path) -> Result<SocketAddrUnix, Errno> {
    abstract_name(path).map_or_else(|| SocketAddrUnix::new(path), SocketAddrUnix::new_abstract_name)
}

pub(super) fn unix_socket() -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
        None,
    )?)
}

impl Options {
    /// Connects to a [`Listener`](super::Listener). The end receives the ops of `V`. A path that
    /// starts with a NUL is an abstract name.
    ///
    /// Dropping the future closes the connection.
    ///
    /// # Errors
    /// Nobody listens at `path`, or as for [`adopt`](Self::adopt).
    pub async fn connect<V: OpsVector>(&self, path: impl AsRef<Path>) -> Result<End<V>, Error> {
        let path = path.as_ref();
        let socket = unix_socket()?;
        let address = socket_address(path).map_err(|error| about("connect to", path, error))?;
        let connect = async {
            loop {
                match rustix::net::connect(&socket, &address) {
                    // The listener's backlog is full, and a Unix socket gives no event when that ends.
                    Err(Errno::AGAIN) => sleep(TRY_AGAIN).await,
                    connected => return connected.map_err(|error| about("connect to", path, error)),
                }
            }
        };
        timeout(self.handshake_timeout, connect).await??;
        self.adopt(socket.into()).await
    }

    /// Makes a channel of a connected socket, such as one half of a pair. The process at the other
    /// half does the same with the peer of `V`.
    ///
    /// Dropping the future closes the connection.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if the peer's format, ABI or metalanguage differs. [`Error::Io`] if either
    /// side refuses the other's user, or memory or descriptors have run out. [`Error::TimedOut`] if
    /// the peer is silent, and [`Error::Terminated`] if it goes.
    pub async fn adopt<V: OpsVector>(&self, socket: UnixStream) -> Result<End<V>, Error> {
        let (end, _) = self.shake_hands(socket.into(), schema_of::<V>()).await?.ok_or_else(hung_up)?;
        Ok(End::new(end))
    }

    /// Gives `None` if the peer left without sending anything.
    pub(super) async fn shake_hands(
        &self,
        socket: OwnedFd,
        schema: Schema,
    ) -> Result<Option<(LooseEnd, Credentials)>, Error> {
        if cfg!(loom) {
            // Loom's atomics cannot lie in shared memory.
            return Err(Error::Invalid("a build for loom cannot reach other processes; use `channel` in a model"));
        }
        timeout(self.handshake_timeout, self.negotiate(socket, schema)).await?
    }

    async fn negotiate(&self, socket: OwnedFd, schema: Schema) -> Result<Option<(LooseEnd, Credentials)>, Error> {
        let config = self.config.check()?;
        let mut ours = schema.hello()?;
        ours.flags = EXTENDED | if self.is_full { FULL } else { 0 };
        ours.capacity = config.capacity as u32;
        ours.max_in_flight = config.max_in_flight as u32;
        ours.max_buffer = self.max_buffer as u32;
        let mut exchange = Exchange { socket: socket.as_fd(), descriptors: VecDeque::new() };
        let Some(Greeting { hello: theirs, credentials, is_own_user }) = exchange.greet(&ours).await? else {
            return Ok(None);
        };
        let Some(is_trusted) = self.judge(&credentials, is_own_user) else {
            exchange.write(&[REFUSED], &[]).await?;
            let user = match credentials.uid {
                uid if uid == geteuid().as_raw() => "a user that this user namespace may not map".into(),
                uid => format!("user {uid}"),
            };
            return Err(denied(format!("the peer runs as {user}, and no rule lets it in")));
        };
        if theirs.abi != Abi::HOST {
            return Err(Mismatch::Abi { ours: Abi::HOST, theirs: theirs.abi }.into());
        }
        check_hellos(&ours, &theirs, schema.meta)?;
        let config = config.agree(theirs.capacity, theirs.max_in_flight)?;
        let is_maker = ours.ops_num < theirs.ops_num;
        let is_extended = theirs.flags & EXTENDED != 0;
        let budget = Budget::new(self.max_buffered);
        let offer = Offer::ours(if is_trusted { NO_LIMIT } else { budget.told_limit() });
        let Settled { parts, copies, is_distrusted, offer } =
            exchange.settle(config, offer, is_maker, is_trusted, is_extended).await?;
        // The listener has to get this far too, to learn whom it turns away.
        check_room(&theirs)?;
        let peer = Arc::new(Peer {
            options: self.clone(),
            is_trusted,
            copies,
            largest: is_distrusted.then_some((theirs.capacity, theirs.max_in_flight)),
            is_extended,
            max_buffer: theirs.max_buffer.max(1) as usize,
            max_pools: offer.max_pools,
            max_area: offer.max_area,
            // It may have gone, or not be seen from here, or descriptors may have run out. Its socket still tells of its end.
            pidfd: Pid::from_raw(credentials.pid as i32).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok()),
            budget,
            max_held: offer.max_held,
            allowance: OnceLock::new(),
            channels: Arc::default(),
            streams: Arc::default(),
            queued: Arc::default(),
        });
        let end = establish(&peer, socket, parts, config, Source::Handshake { is_maker })?;
        end.endpoint().meet(schema, Some(&theirs));
        Ok(Some((end, credentials)))
    }
}

/// Waits out a brief lack of descriptors or memory, as a call does.
async fn make_parts(shape: Shape, copies: bool) -> io::Result<Parts> {
    let start = Instant::now();
    loop {
        match Parts::new(shape, copies) {
            Err(error) if is_shortage(&error) && start.elapsed() < PATIENCE => sleep(TRY_AGAIN).await,
            made => return made,
        }
    }
}

/// What the verdicts have led to.
struct Settled {
    parts: Parts,
    copies: bool,
    is_distrusted: bool,
    /// The peer's, with an area that suits both.
    offer: Offer,
}

/// What the peer has said first, and who it is.
struct Greeting {
    hello: Hello,
    credentials: Credentials,
    is_own_user: bool,
}

struct Exchange<'a> {
    socket: BorrowedFd<'a>,
    descriptors: VecDeque<OwnedFd>,
}

impl Exchange<'_> {
    async fn greet(&mut self, ours: &Hello) -> Result<Option<Greeting>, Error> {
        let (ours, us) = (ours.to_bytes(), UCred { pid: getpid(), uid: geteuid(), gid: getegid() });
        sockopt::set_socket_passcred(self.socket, true).map_err(io::Error::from)?;
        let own_user = OwnUser::prepare(self.socket);
        let introduced = self.write_with(&ours[..1], || Some(SendAncillaryMessage::ScmCredentials(us))).await;
        introduced.map_err(|error| match error {
            // The kernel refuses credentials that it cannot translate, or that are not the sender's.
            Error::Io(cause) if matches!(Errno::from_io_error(&cause), Some(Errno::INVAL | Errno::PERM)) => denied(format!(
                "cannot say who this process is, as happens if its user namespace does not map its user and group: {cause}"
            )),
            error => error,
        })?;
        self.write(&ours[1..], &[]).await?;
        let FirstByte { byte: first, writer: credentials, pidfd } = loop {
            match read_first_byte(self.socket) {
                Ok(Some(first)) => break first,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => readable(&self.socket).await?,
                Err(error) => return Err(error.into()),
                Ok(None) => return Ok(None),
            }
        };
        sockopt::set_socket_passcred(self.socket, false).map_err(io::Error::from)?;
        let is_own_user = own_user.recognises(self.socket, credentials.uid, pidfd);
        let mut prefix = [first; Hello::PREFIX];
        self.read(&mut prefix[1..]).await?;
        let mut theirs = prefix.to_vec();
        theirs.resize(Hello::len(&prefix)?, 0);
        self.read(&mut theirs[Hello::PREFIX..]).await?;
        Ok(Some(Greeting { hello: Hello::parse(&theirs)?, credentials, is_own_user }))
    }

    /// Exchanges verdicts, offers and the channel's memory.
    async fn settle(
        &mut self,
        config: Config,
        mut ours: Offer,
        is_maker: bool,
        is_trusted: bool,
        is_extended: bool,
    ) -> Result<Settled, Error> {
        let verdict = [if is_trusted { TRUSTED } else { UNTRUSTED }];
        if !is_maker {
            self.write(&verdict, &[]).await?;
            self.write_offer(ours, is_extended).await?;
        }
        let mut answer = [0];
        self.read(&mut answer).await?;
        if answer == [REFUSED] {
            return Err(denied(format!("the peer does not let user {} in", geteuid().as_raw())));
        }
        let is_distrusted = answer != [TRUSTED];
        let copies = !is_trusted || is_distrusted;
        let mut offer = self.read_offer(is_extended).await?;
        offer.max_area = offer.max_area.min(ours.max_area);
        if !is_maker {
            let shape = Shape { capacity: config.capacity, area_len: offer.max_area };
            return Ok(Settled {
                parts: Parts::receive(shape, copies, self.descriptors.drain(..))?,
                copies,
                is_distrusted,
                offer,
            });
        }
        let parts = make_parts(shape_to_make(config.capacity, offer.max_area), copies).await?;
        // The maker's offer says how long the areas are.
        offer.max_area = parts.shape.area_len;
        ours.max_area = parts.shape.area_len;
        self.write(&verdict, &parts.descriptors()).await?;
        self.write_offer(ours, is_extended).await?;
        Ok(Settled { parts, copies, is_distrusted, offer })
    }

    async fn write_offer(&self, offer: Offer, is_extended: bool) -> Result<(), Error> {
        if is_extended { self.write(offer.to_bytes().as_flattened(), &[]).await } else { Ok(()) }
    }

    async fn read_offer(&mut self, is_extended: bool) -> Result<Offer, Error> {
        if !is_extended {
            return Ok(Offer::VERSION_1);
        }
        let mut bytes = [[0; 4]; 3];
        self.read(bytes.as_flattened_mut()).await?;
        Ok(Offer::parse(bytes))
    }

    async fn write(&self, bytes: &[u8], descriptors: &[BorrowedFd<'_>]) -> Result<(), Error> {
        self.write_with(bytes, || (!descriptors.is_empty()).then_some(SendAncillaryMessage::ScmRights(descriptors)))
            .await
    }

    /// Only a single byte has anything attached.
    async fn write_with<'a>(
        &self,
        mut bytes: &[u8],
        extra: impl Fn() -> Option<SendAncillaryMessage<'a, 'a>>,
    ) -> Result<(), Error> {
        while !bytes.is_empty() {
            match socket::send(self.socket, bytes, extra()) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => writable(&self.socket).await?,
                Err(error) if is_shortage(&error) => sleep(TRY_AGAIN).await,
                // The peer has gone. What it said before that tells why.
                Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => {
                    break;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    async fn read(&mut self, mut bytes: &mut [u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            match socket::receive(self.socket, bytes, &mut self.descriptors) {
                Ok(0) => return Err(hung_up()),
                Ok(_) if self.descriptors.len() > 3 => {
                    return Err(Error::Protocol("the peer sends descriptors that no call claims"));
                }
                Ok(read) => bytes = &mut bytes[read..],
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => readable(&self.socket).await?,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
