//! The generic control block, as it stands in transit.

use super::FrameError;
use crate::{Abi, FORMAT_VERSION};

/// What a frame is for. All but the first three come from the environment, not from a driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum Kind {
    /// An op that nobody waits on.
    OneWay = 0,
    /// An op that is owed exactly one `Reply` or `Refusal` with the same tag.
    Request = 1,
    /// A completion or exception op.
    Reply = 2,
    /// The end of a request that will get no reply.
    Refusal = 3,
    /// The wish that a request be given up.
    Abort = 4,
    /// The last frame in its direction.
    Close = 5,
    /// The offer of a new channel.
    Spawn = 6,
    /// The handshake of a channel made after connecting.
    Hello = 7,
    /// On a link, leave to send more.
    Credit = 8,
    /// On a link, a sign of life.
    Ping = 9,
}

impl Kind {
    /// Looks a kind up by its number.
    ///
    /// # Errors
    /// [`FrameError::UnknownKind`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn from_byte(byte: u8) -> Result<Self, FrameError> {
        Ok(match byte {
            0 => Self::OneWay,
            1 => Self::Request,
            2 => Self::Reply,
            3 => Self::Refusal,
            4 => Self::Abort,
            5 => Self::Close,
            6 => Self::Spawn,
            7 => Self::Hello,
            8 => Self::Credit,
            9 => Self::Ping,
            _ => return Err(FrameError::UnknownKind(byte)),
        })
    }

    /// Whether the frame carries an op of the metalanguage.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn is_op(self) -> bool {
        matches!(self, Self::OneWay | Self::Request | Self::Reply)
    }
}

/// The fields that travel in the bytes of the generic control block.
#[doc(alias = "udi_cb_t")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// The length of the whole frame.
    pub len: u32,
    /// The op's index in the receiver's vector, or a detail of an environment frame.
    pub vec_idx: u8,
    /// What the frame is for.
    pub kind: Kind,
    /// How many handles travel beside the frame.
    pub handles: u8,
    /// The number of the receiver's ops vector; 0 in an environment frame.
    pub ops_num: u8,
    /// Ties a reply to its request.
    #[doc(alias = "initiator_context")]
    pub tag: u32,
}

impl Header {
    /// A header whose length and handle count are still to be set.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn new(kind: Kind, ops_num: u8, vec_idx: u8, tag: u32) -> Self {
        Self { len: 0, vec_idx, kind, handles: 0, ops_num, tag }
    }

    /// The size of the generic control block: five pointers.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn size(abi: Abi) -> usize {
        5 * abi.pointer_size()
    }

    /// Where the low 32 bits of `initiator_context` are.
    #[cfg_attr(not(debug_assertions), inline(always))]
    const fn tag_offset(abi: Abi) -> usize {
        if abi.is_big_endian() { 4 * abi.pointer_size() - 4 } else { 3 * abi.pointer_size() }
    }

    /// Reads the header at the start of `bytes`. The rest of the frame need not be there yet.
    ///
    /// # Errors
    /// A short header, another version, or an unknown kind.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn read(bytes: &[u8], abi: Abi) -> Result<Self, FrameError> {
        let bytes = bytes.get(..Self::size(abi)).ok_or(FrameError::Truncated)?;
        if bytes[8] != FORMAT_VERSION {
            return Err(FrameError::Version(bytes[8]));
        }
        Ok(Self {
            len: number(bytes, 0, abi),
            vec_idx: bytes[4],
            kind: Kind::from_byte(bytes[5])?,
            handles: bytes[6],
            ops_num: bytes[9],
            tag: number(bytes, Self::tag_offset(abi), abi),
        })
    }

    /// The tag of a host frame whose header has been read.
    #[doc(hidden)]
    #[inline]
    pub fn tag_of(frame: &[u8]) -> u32 {
        frame.get(Self::tag_offset(Abi::HOST)..).and_then(<[u8]>::first_chunk).copied().map_or(0, u32::from_ne_bytes)
    }

    /// The first eight bytes, which a ring stores last to commit the frame.
    #[doc(hidden)]
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn first_word(self, abi: Abi) -> [u8; 8] {
        let [a, b, c, d] = ordered(self.len, abi);
        [a, b, c, d, self.vec_idx, self.kind as u8, self.handles, 0]
    }

    /// Writes the other bytes into `body`, the zeroed frame from its ninth byte on.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn write_rest(self, body: &mut [u8], abi: Abi) {
        body[..2].copy_from_slice(&[FORMAT_VERSION, self.ops_num]);
        body[Self::tag_offset(abi) - 8..][..4].copy_from_slice(&ordered(self.tag, abi));
    }

    /// Writes the header over the start of `frame`.
    ///
    /// # Errors
    /// [`FrameError::Truncated`] if `frame` is too short.
    pub fn write(self, frame: &mut [u8], abi: Abi) -> Result<(), FrameError> {
        let (word, body) = frame.get_mut(..Self::size(abi)).ok_or(FrameError::Truncated)?.split_at_mut(8);
        word.copy_from_slice(&self.first_word(abi));
        body.fill(0);
        self.write_rest(body, abi);
        Ok(())
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
const fn ordered(number: u32, abi: Abi) -> [u8; 4] {
    if abi.is_big_endian() { number.to_be_bytes() } else { number.to_le_bytes() }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn number(bytes: &[u8], at: usize, abi: Abi) -> u32 {
    let bytes = [bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]];
    if abi.is_big_endian() { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
}
