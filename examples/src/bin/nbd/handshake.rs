//! NBD's fixed newstyle negotiation. There is one export, and every name reaches it.

use std::io::{self, IoSlice};
use std::os::unix::net::UnixStream;

use crate::request::MAX_PAYLOAD;
use crate::socket::{Reader, send, violation};

const OPTION_MAGIC: [u8; 8] = *b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

const FIXED_NEWSTYLE: u32 = 1;
const NO_ZEROES: u32 = 2;

/// `HAS_FLAGS`, `SEND_FLUSH`, `SEND_FUA`, `SEND_TRIM`, `SEND_WRITE_ZEROES` and `CAN_MULTI_CONN`.
const TRANSMISSION_FLAGS: u16 = 1 | 1 << 2 | 1 << 3 | 1 << 5 | 1 << 6 | 1 << 8;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_ERR_UNSUP: u32 = 1 << 31 | 1;
const REP_ERR_INVALID: u32 = 1 << 31 | 3;
const REP_ERR_TOO_BIG: u32 = 1 << 31 | 9;

const INFO_EXPORT: [u8; 2] = [0, 0];
const INFO_BLOCK_SIZE: [u8; 2] = [0, 3];

/// Room for the longest name, which has 4,096 bytes, and any sensible list after it.
const MAX_OPTION: usize = 8192;

/// Negotiates with a new client. Says whether it goes on to transmission.
pub(crate) async fn negotiate(stream: &UnixStream, reader: &mut Reader<'_>, size: u64) -> io::Result<bool> {
    let offered = FIXED_NEWSTYLE | NO_ZEROES;
    send(stream, &mut [b"NBDMAGIC", &OPTION_MAGIC, &(offered as u16).to_be_bytes()[..]].map(IoSlice::new)).await?;
    let flags = u32::from_be_bytes(reader.array(0).await?);
    if flags & !offered != 0 {
        return Err(violation("it set a handshake flag that was not offered"));
    }
    let export = [&size.to_be_bytes()[..], &TRANSMISSION_FLAGS.to_be_bytes()].concat();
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
                return send(stream, &mut [&export, padding].map(IoSlice::new)).await.map(|()| true);
            }
            OPT_ABORT => return reply(REP_ACK, Vec::new()).await.map(|()| false),
            OPT_LIST if len > 0 => reply(REP_ERR_INVALID, "this option takes no data".into()).await?,
            OPT_LIST => {
                // The length of the empty name.
                reply(REP_SERVER, vec![0; 4]).await?;
                reply(REP_ACK, Vec::new()).await?;
            }
            OPT_INFO | OPT_GO if len > MAX_OPTION => reply(REP_ERR_TOO_BIG, "the option is too long".into()).await?,
            OPT_INFO | OPT_GO => {
                let Some(wanted) = wanted_information(&data) else {
                    reply(REP_ERR_INVALID, "the option's lengths do not add up".into()).await?;
                    continue;
                };
                reply(REP_INFO, [&INFO_EXPORT[..], &export].concat()).await?;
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
    let (name_len, rest) = data.split_first_chunk()?;
    let (count, list) = rest.get(u32::from_be_bytes(*name_len) as usize..)?.split_first_chunk()?;
    (list.len() == 2 * usize::from(u16::from_be_bytes(*count))).then_some(list.as_chunks().0)
}

async fn reply(stream: &UnixStream, option: u32, kind: u32, data: Vec<u8>) -> io::Result<()> {
    let words = [option, kind, data.len() as u32].map(u32::to_be_bytes);
    send(stream, &mut [&REPLY_MAGIC.to_be_bytes(), words.as_flattened(), &data].map(IoSlice::new)).await
}
