//! What two programs tell each other before they share a channel.

mod difference;
mod fingerprint;

use alloc::string::String;
use alloc::vec::Vec;

pub(crate) use self::fingerprint::check_of_addition;
pub use self::fingerprint::fingerprint;
use crate::frame::FrameError;
use crate::template::{Category, MetaInfo, OpTemplate};
use crate::{Abi, FORMAT_VERSION};

const MAGIC: [u8; 4] = *b"UDI\x1a";
const FIXED: usize = 32;

/// One side's introduction. Its bytes are the same on every ABI.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hello {
    /// The sender's ABI.
    pub abi: Abi,
    /// [`CONVERTS`](Self::CONVERTS), or 0. Other bits are ignored.
    pub flags: u8,
    /// The sender's rkyv format, or 0 if it has no rkyv.
    pub rkyv_format: u8,
    /// The ring capacity it wants. A frame may take up to half.
    pub capacity: u32,
    /// The most requests it wants in flight each way.
    pub max_in_flight: u32,
    /// The most bytes of buffers that it takes in one call.
    pub max_buffer: u32,
    /// On a link, how many milliseconds of silence it allows; 0 for any.
    pub idle_limit_ms: u32,
    /// The metalanguage's name, cut to 255 bytes.
    pub name: Vec<u8>,
    /// The number of the vector it receives.
    pub ops_num: u8,
    /// The [`fingerprint()`] of each op it receives.
    pub receives: Vec<u64>,
    /// The fingerprint of each op it sends.
    pub sends: Vec<u64>,
}

/// Why two programs cannot talk.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Mismatch {
    #[error("the peer does not speak this protocol")]
    NotUdi,
    #[error("the peer's handshake is malformed")]
    Malformed,
    #[error("the peer uses format version {0}, and this program version {FORMAT_VERSION}")]
    Version(u8),
    #[error("the peer's ABI is {theirs}, and this program's is {ours}")]
    Abi { ours: Abi, theirs: Abi },
    #[error("the peer's rkyv format is {theirs:#04x}, and this program's is {ours:#04x}")]
    RkyvFormat { ours: u8, theirs: u8 },
    #[error("the peer speaks the metalanguage {theirs:?}, not {ours:?}")]
    Metalanguage { ours: &'static str, theirs: String },
    #[error("the peer holds the end with ops vector {theirs}, and should hold {expected}")]
    End { expected: &'static str, theirs: u8 },
    #[error("the peer declares the op `{0}` differently")]
    Op(&'static str),
}

impl Hello {
    /// The sender can convert frames to and from another ABI.
    pub const CONVERTS: u8 = 1;
    /// How many bytes [`len`](Self::len) needs.
    pub const PREFIX: usize = 8;
    /// The length of the longest hello.
    pub const MAX_LEN: usize = FIXED + 255 + 2 * 255 * 8;

    /// The hello of the end that receives vector `ops_num`, with no flags or limits set.
    ///
    /// # Errors
    /// [`FrameError::UnknownVector`], if the vector or its peer is not in the tables.
    pub fn new(meta: &MetaInfo, ops_num: u8) -> Result<Self, FrameError> {
        let ours = meta.vector(ops_num)?;
        let fingerprints = |ops: &[OpTemplate]| ops.iter().take(255).map(fingerprint).collect();
        Ok(Self {
            abi: Abi::HOST,
            flags: 0,
            rkyv_format: 0,
            capacity: 0,
            max_in_flight: 0,
            max_buffer: 0,
            idle_limit_ms: 0,
            name: meta.name.bytes().take(255).collect(),
            ops_num,
            receives: fingerprints(ours.op_template_list),
            sends: fingerprints(meta.vector(ours.peer_ops_num)?.op_template_list),
        })
    }

    /// The bytes to send.
    pub fn to_bytes(&self) -> Vec<u8> {
        let len = FIXED + self.name.len() + 8 * (self.receives.len() + self.sends.len());
        let mut bytes = Vec::with_capacity(len);
        bytes.extend(MAGIC);
        bytes.extend([FORMAT_VERSION, self.flags]);
        bytes.extend((len as u16).to_le_bytes());
        bytes.extend(self.abi.to_bytes());
        bytes.extend([
            self.rkyv_format,
            self.ops_num,
            self.receives.len() as u8,
            self.sends.len() as u8,
            self.name.len() as u8,
        ]);
        bytes.extend(
            [self.capacity, self.max_in_flight, self.max_buffer, self.idle_limit_ms]
                .iter()
                .flat_map(|n| n.to_le_bytes()),
        );
        bytes.extend(self.receives.iter().chain(&self.sends).flat_map(|n| n.to_le_bytes()));
        bytes.extend(&self.name);
        bytes
    }

    /// The length of the hello that starts with `prefix`.
    ///
    /// # Errors
    /// Another protocol, another version, or an impossible length.
    pub fn len(prefix: &[u8; Self::PREFIX]) -> Result<usize, Mismatch> {
        match (prefix[..4] == MAGIC, prefix[4], u16::from_le_bytes([prefix[6], prefix[7]]).into()) {
            (false, ..) => Err(Mismatch::NotUdi),
            (_, FORMAT_VERSION, len @ FIXED..=Self::MAX_LEN) => Ok(len),
            (_, FORMAT_VERSION, _) => Err(Mismatch::Malformed),
            (_, version, _) => Err(Mismatch::Version(version)),
        }
    }

    /// Reads a whole hello.
    ///
    /// # Errors
    /// Another protocol, another version, or parts that do not add up.
    pub fn parse(bytes: &[u8]) -> Result<Self, Mismatch> {
        if Self::len(bytes.first_chunk().ok_or(Mismatch::Malformed)?)? != bytes.len() {
            return Err(Mismatch::Malformed);
        }
        let [receives, sends, name] = [bytes[13], bytes[14], bytes[15]].map(usize::from);
        if FIXED + 8 * (receives + sends) + name != bytes.len() {
            return Err(Mismatch::Malformed);
        }
        let limits = bytes[16..FIXED].as_chunks().0;
        let mut fingerprints = bytes[FIXED..].as_chunks().0.iter().copied().map(u64::from_le_bytes);
        Ok(Self {
            abi: Abi::from_bytes([bytes[8], bytes[9], bytes[10]]).ok_or(Mismatch::Malformed)?,
            flags: bytes[5],
            rkyv_format: bytes[11],
            capacity: u32::from_le_bytes(limits[0]),
            max_in_flight: u32::from_le_bytes(limits[1]),
            max_buffer: u32::from_le_bytes(limits[2]),
            idle_limit_ms: u32::from_le_bytes(limits[3]),
            name: bytes[bytes.len() - name..].into(),
            ops_num: bytes[12],
            receives: fingerprints.by_ref().take(receives).collect(),
            sends: fingerprints.take(sends).collect(),
        })
    }

    /// Checks that `peer` holds the other end of the same metalanguage, for which `self` was
    /// made. Ops that only one side has appended are no mismatch. The ABI is left to the transport.
    ///
    /// # Errors
    /// The first difference.
    pub fn check(&self, peer: &Self, meta: &MetaInfo) -> Result<(), Mismatch> {
        if self.name != peer.name {
            return Err(Mismatch::Metalanguage { ours: meta.name, theirs: String::from_utf8_lossy(&peer.name).into() });
        }
        let ours = meta.vector(self.ops_num).map_err(|_| Mismatch::Malformed)?;
        let theirs = meta.vector(ours.peer_ops_num).map_err(|_| Mismatch::Malformed)?;
        if peer.ops_num != theirs.meta_ops_num {
            return Err(Mismatch::End { expected: theirs.name, theirs: peer.ops_num });
        }
        if self.rkyv_format != 0 && peer.rkyv_format != 0 && self.rkyv_format != peer.rkyv_format {
            return Err(Mismatch::RkyvFormat { ours: self.rkyv_format, theirs: peer.rkyv_format });
        }
        self.first_difference(peer, meta).map_or(Ok(()), |(op, _)| Err(Mismatch::Op(op.declared_name())))
    }

    /// What can be said of the op that [`check`](Self::check) names.
    #[doc(hidden)]
    pub fn difference(&self, peer: &Self, meta: &MetaInfo) -> Option<String> {
        self.first_difference(peer, meta).map(|(op, theirs)| difference::describe(op, theirs))
    }

    /// An op with two fingerprints, and the peer's. Calls come before replies, which shift when an
    /// earlier op gains or loses one.
    fn first_difference(&self, peer: &Self, meta: &MetaInfo) -> Option<(&'static OpTemplate, u64)> {
        let ours = meta.vector(self.ops_num).ok()?;
        let theirs = meta.vector(ours.peer_ops_num).ok()?;
        let received = self.receives.iter().zip(&peer.sends).zip(ours.op_template_list);
        let sent = self.sends.iter().zip(&peer.receives).zip(theirs.op_template_list);
        let differing = received.chain(sent).filter(|((ours, theirs), _)| ours != theirs);
        let is_reply = |op: &OpTemplate| matches!(op.op_category, Category::Ack | Category::Nak);
        differing.map(|((_, theirs), op)| (op, *theirs)).min_by_key(|(op, _)| is_reply(op))
    }
}
