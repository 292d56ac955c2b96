//! rkyv values in calls.

use std::collections::BTreeMap;

use udi_channels::frame::FrameError;
use udi_channels::mei::{Cb, Value, mei_call};
use udi_channels::{Archive, Error, OpsVector, RawEnd, Wire, channel, metalanguage};

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize, Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub name: String,
    pub limits: BTreeMap<String, Vec<u64>>,
}

#[derive(rkyv::Archive, rkyv::Serialize)]
#[rkyv(serialize_bounds(__S: rkyv::ser::Writer), bytecheck(bounds(__C: rkyv::validation::ArchiveContext, __C::Error: rkyv::rancor::Source)))]
pub struct Nest(#[rkyv(omit_bounds)] Option<Box<Nest>>);

#[derive(Wire)]
pub struct Envelope<'a> {
    #[udi(version = 1)]
    pub settings: Option<Archive<'a, Settings>>,
    pub after: &'a str,
}

#[metalanguage]
pub trait Config {
    #[udi(version = 1)]
    fn set(#[udi(version = 1)] settings: Archive<'_, Settings>, envelope: Envelope<'_>) -> Archive<'_, Settings>;
    fn nest(#[udi(version = 1)] nest: Archive<'_, Nest>);
    fn text(text: Archive<'_, String>);
}

pub fn settings() -> Settings {
    Settings { name: "a name that is not inline".into(), limits: [("sizes".into(), vec![1, 2, 3])].into() }
}

pub fn answer(call: ConfigCall<'_>) {
    let ConfigCall::Set { settings, envelope, reply } = call else { panic!() };
    assert_eq!(
        (settings.limits["sizes"][2], &*envelope.settings.unwrap().name, envelope.after),
        (3.into(), &*settings.name, "after")
    );
    // The archive lies in the same slot as the text after it.
    assert!(envelope.after.as_ptr().addr() - settings.name.as_ptr().addr() < 1024);
    reply.send(settings);
}

#[test]
fn a_value_is_read_in_the_slot_and_can_be_kept() {
    let ((client, mut server), settings) = (channel::<Config>(), settings());
    let mut call = client.set(&settings, Envelope { settings: Some(Archive::new(&settings)), after: "after" });
    server.recv(answer).wait().unwrap();
    assert_eq!(call.wait().unwrap().deserialize().unwrap(), settings);
}

fn deliver(vec_idx: u8, archive: Vec<u8>) -> Result<(), Error> {
    let (client, mut server) =
        udi_channels::channel_with::<Config>(udi_channels::Config::new().capacity(1 << 22)).unwrap();
    let raw = RawEnd::new(client.into(), Config::meta_info(), Config::OPS_NUM).unwrap();
    mei_call(Cb::new(&raw, vec![]), Config::meta_info(), ConfigServer::OPS_NUM, vec_idx, vec![Value::Bytes(archive)])
        .unwrap();
    server.recv(|_| ()).wait()
}

/// `None`, and then `depth` times `Some` with a pointer to the one before.
fn nested(depth: usize) -> Vec<u8> {
    [[0; 8]].into_iter().chain(std::iter::repeat_n([1, 0, 0, 0, 0xf4, 0xff, 0xff, 0xff], depth)).flatten().collect()
}

#[test]
fn deep_nesting_is_an_error_not_a_stack_overflow() {
    deliver(2, nested(64)).unwrap();
    for depth in [65, 200_000] {
        assert!(matches!(deliver(2, nested(depth)), Err(Error::Frame(FrameError::BadArchive { .. }))), "{depth}");
    }
}

#[test]
fn what_is_nested_too_deeply_fails_at_its_sender() {
    let (client, mut server) = channel::<Config>();
    let nest = |depth| (0..depth).fold(Nest(None), |inner, _| Nest(Some(inner.into())));
    assert!(matches!(client.nest(&nest(65)).wait(), Err(Error::Frame(FrameError::BadArchive { .. }))));
    client.nest(&nest(64)).wait().unwrap();
    server.recv(|_| ()).wait().unwrap();
}

#[test]
fn a_malformed_archive_is_an_error() {
    for archive in [vec![], vec![0; 3], vec![0x80; 8], vec![0xc3, 0x28, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff]] {
        assert!(matches!(deliver(3, archive), Err(Error::Frame(FrameError::BadArchive { .. }))));
    }
}

#[derive(rkyv::Archive, rkyv::Serialize)]
#[rkyv(attr(repr(C, align(64))))]
pub struct Wide(u8, u16);

#[metalanguage]
pub trait Alignment {
    fn echo(padding: &[u8], wide: Archive<'_, Vec<Wide>>) -> Archive<'_, Vec<Wide>>;
}

#[test]
fn what_an_archive_points_to_may_need_any_alignment() {
    let (client, mut server) = channel::<Alignment>();
    let mut kept = Vec::new();
    for padding in 0..40 {
        let (padding, wide) = (vec![0; 16 * padding], vec![Wide(1, 0), Wide(2, 0)]);
        let mut call = client.echo(&padding, &wide);
        server.recv(|AlignmentCall::Echo { wide, reply, .. }| reply.send(wide)).wait().unwrap();
        let answer = call.wait().unwrap();
        kept.extend([answer.clone(), answer]);
    }
    assert!(kept.iter().all(|wide| wide[1].0 == 2 && wide.as_ptr().is_aligned()));
}
