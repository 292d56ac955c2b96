//! The run-time path: calls made, read and converted from a metalanguage's tables alone.
//!
//! ```
//! use udi_core::mei::{Call, Cb, Value, mei_call};
//! use udi_core::template::{Category, MetaInfo, OpTemplate, OpsVecTemplate};
//! use udi_core::{Abi, layout::Layout};
//!
//! let ops = vec![OpTemplate::new("beep", Category::Ind, Layout::EMPTY, Layout::parse(&[3, 0])?)];
//! let vectors = vec![
//!     OpsVecTemplate::new("speaker", 1, 2, 0, ops.leak()),
//!     OpsVecTemplate::new("player", 2, 1, OpsVecTemplate::INITIATOR, &[]),
//! ];
//! let meta = Box::leak(Box::new(MetaInfo::new("sound", 1, vectors.leak())));
//!
//! // With an ABI in place of a channel end, the call comes back as a frame.
//! let frame = mei_call(Cb::new(Abi::POWERPC, vec![]), meta, 1, 1, vec![Value::Unsigned(440)])?;
//! assert_eq!(frame[20..22], 440u16.to_be_bytes());
//! assert_eq!(Call::read(meta, &frame, Abi::POWERPC)?.to_string(), "sound.beep { 440 }");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use alloc::borrow::Cow;
use alloc::vec::Vec;
use core::fmt;

use crate::frame::{FrameError, Header, MAX_CHAIN, Reader};
use crate::layout::{Code, Cursor};
use crate::template::{MetaInfo, OpTemplate};
pub use crate::value::Value;
use crate::{Abi, value};

/// Where [`mei_call`] sends a call.
pub trait Channel {
    /// What sending gives.
    type Output;
    /// Why it can fail.
    type Error: From<FrameError>;

    /// Sends one call.
    ///
    /// # Errors
    /// Values that do not match the layouts, and whatever the channel adds.
    fn send(self, call: Call) -> Result<Self::Output, Self::Error>;
}

/// Gives the frame for this ABI, and sends nothing.
impl Channel for Abi {
    type Output = Vec<u8>;
    type Error = FrameError;

    fn send(self, call: Call) -> Result<Vec<u8>, FrameError> {
        call.to_frame(self)
    }
}

/// A control block made at run time.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cb<C> {
    /// Where the call goes.
    pub channel: C,
    /// The request's tag, which its reply must echo.
    pub initiator_context: u32,
    /// A value for each element of the visible layout.
    pub fields: Vec<Value>,
}

impl<C: Channel> Cb<C> {
    /// A control block with tag 0.
    pub fn new(channel: C, fields: Vec<Value>) -> Self {
        Self { channel, initiator_context: 0, fields }
    }

    /// Sets the tag.
    #[must_use]
    pub fn tagged(self, initiator_context: u32) -> Self {
        Self { initiator_context, ..self }
    }
}

/// Sends op `vec_idx` of the receiver's vector `meta_ops_num` on the control block's channel.
///
/// # Errors
/// An unknown op, values that do not match its layouts, and whatever the channel adds.
#[doc(alias = "udi_mei_call")]
pub fn mei_call<C: Channel>(
    cb: Cb<C>,
    meta_info: &'static MetaInfo,
    meta_ops_num: u8,
    vec_idx: u8,
    args: Vec<Value>,
) -> Result<C::Output, C::Error> {
    let header = Header::new(meta_info.kind(meta_ops_num, vec_idx)?, meta_ops_num, vec_idx, cb.initiator_context);
    let op = meta_info.op(meta_ops_num, vec_idx)?;
    cb.channel.send(Call { meta: meta_info, op, header, fields: cb.fields, args })
}

/// One call as values. It prints as `gio.xfer_req { op: READ, … }`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Call {
    /// Its metalanguage.
    pub meta: &'static MetaInfo,
    /// Its op.
    pub op: &'static OpTemplate,
    /// Its numbers and tag.
    pub header: Header,
    /// The visible fields.
    pub fields: Vec<Value>,
    /// The arguments.
    pub args: Vec<Value>,
}

impl Call {
    /// Checks a frame written for `abi`, and copies its values out.
    ///
    /// Each number and each level of nesting becomes a [`Value`], so a call can take many times the
    /// memory of its frame. [`convert`] makes no values.
    ///
    /// # Errors
    /// The first rule of the format that the frame breaks.
    pub fn read(meta: &'static MetaInfo, frame: &[u8], abi: Abi) -> Result<Self, FrameError> {
        let (header, op) = identify(meta, frame, abi)?;
        let (fields, args) = value::decode(op, frame, abi, header.handles)?;
        Ok(Self { meta, op, header, fields, args })
    }

    /// The length that the frame will have on `abi`, inline objects included.
    ///
    /// # Errors
    /// Values that do not match the layouts.
    pub fn size(&self, abi: Abi) -> Result<usize, FrameError> {
        value::measure(self.op, &self.fields, &self.args, abi).map(|size| size.bytes)
    }

    /// Writes the frame for `abi`.
    ///
    /// # Errors
    /// Values that do not match the layouts.
    pub fn to_frame(&self, abi: Abi) -> Result<Vec<u8>, FrameError> {
        value::encode(self.op, self.header, &self.fields, &self.args, abi)
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{} ", self.meta.name.escape_debug(), self.op.op_name.escape_debug())?;
        value::show(f, self.op, &self.fields, &self.args)
    }
}

/// Checks a frame's header, and finds its op.
fn identify(meta: &MetaInfo, frame: &[u8], abi: Abi) -> Result<(Header, &'static OpTemplate), FrameError> {
    let header = Header::read(frame, abi)?;
    if header.len as usize != frame.len() {
        return Err(FrameError::BadLength { at: 0 });
    }
    if header.kind != meta.kind(header.ops_num, header.vec_idx)? {
        return Err(FrameError::WrongKind(header.vec_idx));
    }
    Ok((header, meta.op(header.ops_num, header.vec_idx)?))
}

/// Rewrites a frame for another ABI. Between equal ABIs the frame is not looked at.
///
/// Untyped memory, text and archives are copied as they are.
///
/// # Errors
/// The first rule of the format that the frame breaks.
pub fn convert<'a>(meta: &'static MetaInfo, frame: &'a [u8], from: Abi, to: Abi) -> Result<Cow<'a, [u8]>, FrameError> {
    if from == to {
        return Ok(frame.into());
    }
    let (header, op) = identify(meta, frame, from)?;
    value::convert(op, header, frame, from, to).map(Cow::Owned)
}

/// Names the handles whose contents need not survive the op. `body` is a host frame from its
/// ninth byte on.
///
/// A rule that selects no field preserves. Only top-level buffers have rules.
#[doc(hidden)]
pub fn unpreserved(op: &OpTemplate, body: &[u8], mut found: impl FnMut(usize)) -> Result<(), FrameError> {
    let abi = Abi::HOST;
    let reader = Reader::new(body, abi, 0, None)?;
    let visible = op.visible_layout.elements().count();
    let mut base = 0;
    for link in 0..MAX_CHAIN {
        let mut next = 0;
        for (element, at) in op.fields(abi).take(if link == 0 { usize::MAX } else { visible }) {
            let word = || reader.word(&mut Cursor::at(base + at - 8)).map(|(_, word)| word as u32 as usize);
            if element.code() == Code::Chain {
                next = word()?;
            }
            let Some(rule) = element.preserve() else { continue };
            let tested = op.selected(rule.selector).and_then(|field| op.fields(abi).nth(field));
            let bits = match tested {
                _ if rule.mask == 0 => 0,
                Some((field, at)) => abi.load(reader.bytes(base + at - 8, field.extent(abi).size)?) as u8,
                None => continue,
            };
            if let (true, Some(handle)) = (bits & rule.mask != rule.value, word()?.checked_sub(1)) {
                found(handle);
            }
        }
        if next == 0 || next > body.len() {
            break;
        }
        base = next;
    }
    Ok(())
}
