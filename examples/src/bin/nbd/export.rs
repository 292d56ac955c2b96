//! What one client may do with the disk.

const HAS_FLAGS: u16 = 1;
const READ_ONLY: u16 = 1 << 1;
const SEND_FLUSH: u16 = 1 << 2;
const SEND_FUA: u16 = 1 << 3;
const SEND_TRIM: u16 = 1 << 5;
const SEND_WRITE_ZEROES: u16 = 1 << 6;
const SEND_DF: u16 = 1 << 7;
const CAN_MULTI_CONN: u16 = 1 << 8;

#[derive(Clone, Copy, Default)]
pub(crate) struct Export {
    pub(crate) size: u64,
    pub(crate) is_read_only: bool,
    /// These two are the client's choice.
    pub(crate) has_structured_replies: bool,
    pub(crate) has_block_status: bool,
}

impl Export {
    /// Its size and its transmission flags, as the handshake gives them.
    pub(crate) fn describe(&self) -> Vec<u8> {
        let writes = if self.is_read_only { READ_ONLY } else { SEND_TRIM | SEND_WRITE_ZEROES };
        let unfragmented_reads = if self.has_structured_replies { SEND_DF } else { 0 };
        let flags = HAS_FLAGS | SEND_FLUSH | SEND_FUA | CAN_MULTI_CONN | writes | unfragmented_reads;
        [&self.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }
}
