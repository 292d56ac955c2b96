//! NBD's fixed newstyle negotiation. There is one export, and every name reaches it.

use std::io::{self, IoSlice};
use std::os::unix::net::UnixStream;

use crate::export::Export;
use crate::reply::ALLOCATION_ID;
use crate::request::MAX_PAYLOAD;
use crate::socket::{Reader, send, violation};

const OPTION_MAGIC: [u8; 8] = *b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

const FIXED_NEWSTYLE: u32 = 1;
const NO_ZEROES: u32 = 2;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;
const OPT_STRUCTURED_REPLY: u32 = 8;
const OPT_LIST_META_CONTEXT: u32 = 9;
const OPT_SET_META_CONTEXT: u32 = 10;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;
const REP_ERR_UNSUP: u32 = 1 << 31 | 1;
const REP_ERR_INVALID: u32 = 1 << 31 | 3;
const REP_ERR_TOO_BIG: u32 = 1 << 31 | 9;

const INFO_EXPORT: [u8; 2] = [0, 0];
const INFO_BLOCK_SIZE: [u8; 2] = [0, 3];

/// The kind of status that tells holes from data, and the query that lists all of its namespace.
const ALLOCATION: &[u8] = b"base:allocation";
const NAMESPACE: &[u8] = b"base:";

/// Room for the longest name, which has 4,096 bytes, and any sensible list after it.
const MAX_OPTION: usize = 8192;

/// Negotiates with a new client, and notes its choices in `export`. Says whether it goes on to transmission.
pub(crate) async fn negotiate(stream: &UnixStream, reader: &mut Reader<'_>, export: &mut Export) -> io::Result<bool> {
    let offered = FIXED_NEWSTYLE | NO_ZEROES;
    send(stream, &mut [b"NBDMAGIC", &OPTION_MAGIC, &(offered as u16).to_be_bytes()[..]].map(IoSlice::new)).await?;
    let flags = u32::from_be_bytes(reader.array(0).await?);
    if flags & !offered != 0 {
        return Err(violation("it set a handshake flag that was not offered"));
    }
    loop {
        if reader.array(0).await? != OPTION_MAGIC {
            return Err(violation("an option has the wrong magic number"));
        }
        let option = u32::from_be_bytes(reader.array(0).await?);
        let len = u32::from_be_bytes(reader.array(0).await?) as usize;
        let mut data = vec![0; len.min(MAX_OPTION)];
        reader.fill(&mut data, 0).await?;
        reader.skip(len - data.len()).await?;
        let reply = |kind, data| reply(stream, option, kind, data);
        match option {
            OPT_EXPORT_NAME if len > MAX_OPTION => return Err(violation("the export's name is too long")),
            OPT_EXPORT_NAME => {
                let padding = &[0; 124][..if flags & NO_ZEROES == 0 { 124 } else { 0 }];
                return send(stream, &mut [&export.describe(), padding].map(IoSlice::new)).await.map(|()| true);
            }
            OPT_ABORT => return reply(REP_ACK, Vec::new()).await.map(|()| false),
            OPT_LIST | OPT_STRUCTURED_REPLY if len > 0 => {
                reply(REP_ERR_INVALID, "this option takes no data".into()).await?
            }
            OPT_LIST => {
                // The length of the empty name.
                reply(REP_SERVER, vec![0; 4]).await?;
                reply(REP_ACK, Vec::new()).await?;
            }
            OPT_STRUCTURED_REPLY => {
                export.has_structured_replies = true;
                reply(REP_ACK, Vec::new()).await?;
            }
            OPT_LIST_META_CONTEXT | OPT_SET_META_CONTEXT => {
                let data = (len <= MAX_OPTION).then_some(&*data);
                for (kind, data) in answer_queries(option == OPT_SET_META_CONTEXT, data, export) {
                    reply(kind, data).await?;
                }
            }
            OPT_INFO | OPT_GO if len > MAX_OPTION => reply(REP_ERR_TOO_BIG, "the option is too long".into()).await?,
            OPT_INFO | OPT_GO => {
                let Some(wanted) = wanted_information(&data) else {
                    reply(REP_ERR_INVALID, "the option's lengths do not add up".into()).await?;
                    continue;
                };
                reply(REP_INFO, [&INFO_EXPORT[..], &export.describe()].concat()).await?;
                if wanted.contains(&INFO_BLOCK_SIZE) {
                    let sizes = [1, 4096, MAX_PAYLOAD as u32].map(u32::to_be_bytes);
                    reply(REP_INFO, [&INFO_BLOCK_SIZE[..], sizes.as_flattened()].concat()).await?;
                }
                reply(REP_ACK, Vec::new()).await?;
                if option == OPT_GO {
                    return Ok(true);
                }
            }
            _ => reply(REP_ERR_UNSUP, Vec::new()).await?,
        }
    }
}

/// The list that follows the export's name in `OPT_INFO` and `OPT_GO`.
fn wanted_information(data: &[u8]) -> Option<&[[u8; 2]]> {
    let (_name, rest) = split_string(data)?;
    let (count, list) = rest.split_first_chunk()?;
    (list.len() == 2 * usize::from(u16::from_be_bytes(*count))).then_some(list.as_chunks().0)
}

/// The replies to an option that lists kinds of status, or `selects` them. It has no `data` if that is too long.
fn answer_queries(selects: bool, data: Option<&[u8]>, export: &mut Export) -> Vec<(u32, Vec<u8>)> {
    // Also a selection that fails ends the one before it.
    export.has_block_status &= !selects;
    let queries = match data.map(queries) {
        None => return vec![(REP_ERR_TOO_BIG, "the option is too long".into())],
        Some(None) => return vec![(REP_ERR_INVALID, "the option's lengths do not add up".into())],
        Some(Some(queries)) => queries,
    };
    if selects && !export.has_structured_replies {
        return vec![(REP_ERR_INVALID, "block status needs structured replies".into())];
    }
    let is_listed = !selects && (queries.is_empty() || queries.contains(&NAMESPACE));
    if !is_listed && !queries.contains(&ALLOCATION) {
        return vec![(REP_ACK, Vec::new())];
    }
    export.has_block_status |= selects;
    let id = if selects { ALLOCATION_ID } else { 0 };
    vec![(REP_META_CONTEXT, [&id.to_be_bytes(), ALLOCATION].concat()), (REP_ACK, Vec::new())]
}

/// The list that follows the export's name in those two options.
fn queries(data: &[u8]) -> Option<Vec<&[u8]>> {
    let (_name, rest) = split_string(data)?;
    let (count, mut rest) = rest.split_first_chunk()?;
    let mut queries = Vec::new();
    for _ in 0..u32::from_be_bytes(*count) {
        let (query, after) = split_string(rest)?;
        queries.push(query);
        rest = after;
    }
    rest.is_empty().then_some(queries)
}

/// A string that follows its length, and the bytes after it.
fn split_string(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = data.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*len) as usize)
}

async fn reply(stream: &UnixStream, option: u32, kind: u32, data: Vec<u8>) -> io::Result<()> {
    let words = [option, kind, data.len() as u32].map(u32::to_be_bytes);
    send(stream, &mut [&REPLY_MAGIC.to_be_bytes(), words.as_flattened(), &data].map(IoSlice::new)).await
}
