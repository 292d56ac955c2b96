//! The types that ordinary programs have, as fields, arguments and return values.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::fmt::Debug;
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::num::{NonZeroI8, NonZeroU64, NonZeroUsize};
use std::ops::{Range, RangeInclusive};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use udi_channels::mei::{Call, Cb, Value, mei_call};
use udi_channels::{
    Abi, Buf, CallError, Config, End, Error, Local, OpsVector, RawEnd, Region, Wire, async_trait, channel,
    channel_with, metalanguage,
};

use crate::LONG;
use crate::transports::Transport;

#[derive(Wire, Clone, Debug, PartialEq)]
pub struct User {
    name: String,
    roles: BTreeSet<String>,
}

#[derive(Wire, Clone, Debug, PartialEq)]
pub struct Page<K: Ord, V, const N: usize = 2>
where
    V: Debug,
{
    entries: BTreeMap<K, V>,
    next: Option<K>,
    shards: [u16; N],
    kind: PhantomData<V>,
}

#[derive(Wire, Clone, Debug, PartialEq)]
pub enum Either<L, R> {
    Left(L),
    Right { value: R, weight: u8 },
    Neither,
}

#[derive(Wire, Clone, Debug, PartialEq)]
pub struct Unit;

#[expect(clippy::type_complexity)]
#[derive(Wire, Clone, Debug, PartialEq)]
pub struct Everything {
    maps: (HashMap<String, Vec<u32>>, BTreeMap<u8, User>, HashSet<i64>, VecDeque<String>),
    boxed: (Box<User>, Box<str>, Box<[String]>, Option<Box<u8>>),
    shared: (Arc<str>, Arc<[u16]>, Arc<User>, Cow<'static, str>, Cow<'static, [u32]>),
    letters: [char; 3],
    numbers: (NonZeroI8, Option<NonZeroU64>, NonZeroUsize),
    ranges: (Range<u32>, RangeInclusive<char>, Range<String>),
    times: (Duration, [SystemTime; 3]),
    path: PathBuf,
    addresses: (Vec<IpAddr>, [SocketAddr; 2], Ipv4Addr),
    results: Vec<Result<User, String>>,
    nothing: ((), Result<(), ()>, Option<()>, Vec<()>, [(); 2], Vec<Unit>),
    arrays: ([String; 2], [[Option<User>; 2]; 1], [Vec<bool>; 1]),
    page: Page<String, User>,
    sides: Vec<Either<User, Duration>>,
    bytes: bytes::Bytes,
    id: uuid::Uuid,
}

fn user(name: &str) -> User {
    User { name: name.into(), roles: ["admin".into(), name.repeat(3)].into() }
}

pub fn everything() -> Everything {
    let epoch = SystemTime::UNIX_EPOCH;
    let v6 = SocketAddrV6::new(Ipv6Addr::LOCALHOST, 443, 7, 9);
    Everything {
        maps: (
            (0..40).map(|len| ("k".repeat(len), vec![7; len % 5])).collect(),
            [(1, user("a")), (2, user("bb"))].into(),
            [-1, 5].into(),
            ["front".into(), String::new()].into(),
        ),
        boxed: (user("boxed").into(), "text".into(), ["one".into()].into(), Some(3.into())),
        shared: ("arc".into(), [1, 2].into(), user("shared").into(), "cow".into(), [4, 5][..].into()),
        letters: ['a', 'é', '\u{10ffff}'],
        numbers: (NonZeroI8::MIN, Some(NonZeroU64::MAX), NonZeroUsize::MIN),
        ranges: (1..9, 'a'..='z', "a".into().."b".into()),
        times: (
            Duration::MAX,
            [epoch - Duration::new(5, 1), epoch - Duration::from_secs(5), epoch + Duration::new(9, 9)],
        ),
        path: std::ffi::OsStr::from_bytes(b"/not/\xffutf-8").into(),
        addresses: (
            vec![Ipv4Addr::BROADCAST.into(), Ipv4Addr::LOCALHOST.to_ipv6_mapped().into()],
            [([10, 0, 0, 1], 80).into(), v6.into()],
            Ipv4Addr::new(1, 2, 3, 4),
        ),
        results: vec![Ok(user("ok")), Err("no".into())],
        nothing: ((), Err(()), Some(()), vec![(); 3], [(); 2], vec![Unit]),
        arrays: (["x".into(), "yy".into()], [[None, Some(user("z"))]], [vec![true, false]]),
        page: Page { entries: [("key".into(), user("v"))].into(), next: None, shards: [1, 2], kind: PhantomData },
        sides: vec![Either::Left(user("l")), Either::Right { value: Duration::ZERO, weight: 1 }, Either::Neither],
        bytes: bytes::Bytes::from_static(b"bytes"),
        id: uuid::Uuid::from_u128(0x0123_4567_89ab_cdef),
    }
}

#[derive(Wire, Clone, Copy, Debug, PartialEq)]
pub struct Tag<'a> {
    text: &'a str,
}

#[derive(Wire, Debug, PartialEq)]
pub struct Query<'a, T: Clone + Sync> {
    words: &'a [&'a str],
    note: Cow<'a, str>,
    limit: T,
    among: &'a [T],
}

#[derive(Wire, Debug, PartialEq, thiserror::Error)]
#[error("no such thing")]
pub struct Missing;

type Found<T> = Result<T, Missing>;

mod aliased {
    pub type Result<T> = std::result::Result<T, super::Missing>;
}

/// Not one, whatever its name.
#[derive(Wire, Debug, PartialEq)]
pub struct SearchResult(u8);

#[metalanguage]
pub trait Everyday {
    fn by_value(value: Everything) -> Everything;
    fn by_reference(value: &Everything) -> Everything;
    fn describe(
        names: &[String],
        words: &[&str],
        path: &Path,
        user: Option<&User>,
        users: &[User],
        note: Cow<'_, str>,
        tags: &[Tag<'_>],
        tag: &Tag<'_>,
        index: HashMap<&str, &[u8]>,
    ) -> String;
    fn query(query: Query<'_, u16>) -> usize;
    fn words() -> &[&str];
    fn find(is_there: bool) -> Found<User>;
    fn search() -> SearchResult;
    fn count(is_there: bool) -> aliased::Result<u8>;
    fn nested() -> Option<Result<u8, String>>;
    fn lengths(buffers: &[Buf]) -> Vec<usize>;
}

struct Server;

impl EverydayHandler for Server {
    fn by_value(&mut self, value: Everything) -> Everything {
        value
    }

    fn by_reference(&mut self, value: &Everything) -> Everything {
        value.clone()
    }

    fn describe(
        &mut self,
        names: &[String],
        words: &[&str],
        path: &Path,
        user: Option<&User>,
        users: &[User],
        note: Cow<'_, str>,
        tags: &[Tag<'_>],
        tag: &Tag<'_>,
        index: HashMap<&str, &[u8]>,
    ) -> String {
        let texts = (tags[0].text, tag.text);
        format!("{names:?} {words:?} {path:?} {} {} {note} {texts:?} {index:?}", user.unwrap().name, users[1].name)
    }

    fn query(&mut self, query: Query<'_, u16>) -> usize {
        query.words.len() + query.note.len() + usize::from(query.limit + query.among[1])
    }

    fn words(&mut self) -> &[&str] {
        &["a", "b"]
    }

    fn find(&mut self, is_there: bool) -> Found<User> {
        is_there.then(|| user("found")).ok_or(Missing)
    }

    fn search(&mut self) -> SearchResult {
        SearchResult(4)
    }

    fn count(&mut self, is_there: bool) -> aliased::Result<u8> {
        is_there.then_some(1).ok_or(Missing)
    }

    fn nested(&mut self) -> Option<Result<u8, String>> {
        Some(Err("inner".into()))
    }

    fn lengths(&mut self, buffers: &[Buf]) -> Vec<usize> {
        buffers.iter().map(Buf::len).collect()
    }
}

struct AsyncServer;

#[async_trait]
impl AsyncEverydayHandler for AsyncServer {
    async fn by_value(_: Local<Self>, value: Everything) -> Everything {
        value
    }

    async fn by_reference(_: Local<Self>, value: Everything) -> Everything {
        value
    }

    async fn describe(
        _: Local<Self>,
        names: Vec<String>,
        words: Vec<String>,
        path: PathBuf,
        user: Option<User>,
        users: Vec<User>,
        note: Cow<'static, str>,
        tags: Vec<TagOwned>,
        tag: TagOwned,
        index: HashMap<String, Vec<u8>>,
    ) -> String {
        let texts = (&tags[0].text, tag.view().text);
        format!("{names:?} {words:?} {path:?} {} {} {note} {texts:?} {index:?}", user.unwrap().name, users[1].name)
    }

    async fn query(_: Local<Self>, query: QueryOwned<u16>) -> usize {
        query.words.len() + query.note.len() + usize::from(query.limit + query.among[1])
    }

    async fn words(_: Local<Self>) -> Vec<String> {
        vec!["a".into(), "b".into()]
    }

    async fn find(_: Local<Self>, is_there: bool) -> Found<User> {
        Server.find(is_there)
    }

    async fn search(_: Local<Self>) -> SearchResult {
        Server.search()
    }

    async fn count(_: Local<Self>, is_there: bool) -> aliased::Result<u8> {
        Server.count(is_there)
    }

    async fn nested(_: Local<Self>) -> Option<Result<u8, String>> {
        Server.nested()
    }

    async fn lengths(_: Local<Self>, buffers: Vec<Buf>) -> Vec<usize> {
        Server.lengths(&buffers)
    }
}

fn call_each(client: &End<Everyday>) {
    let value = everything();
    assert_eq!(client.by_value(value.clone()).wait_timeout(LONG).unwrap(), value);
    assert_eq!(client.by_reference(&value).wait_timeout(LONG).unwrap(), value);
    let names = ["n".to_owned()];
    let users = [user("first"), user("second")];
    let tags = [Tag { text: "t" }];
    let index = [("i", &[1][..])].into();
    let mut described = client.describe(
        &names,
        &["w", "x"],
        Path::new("/p"),
        Some(&users[0]),
        &users,
        "note".into(),
        &tags,
        &tags[0],
        index,
    );
    assert_eq!(
        described.wait_timeout(LONG).unwrap(),
        r#"["n"] ["w", "x"] "/p" first second note ("t", "t") {"i": [1]}"#
    );
    let query = Query { words: &["a"], note: String::from("bb").into(), limit: 10, among: &[0, 100] };
    assert_eq!(client.query(query).wait_timeout(LONG).unwrap(), 113);
    assert_eq!(client.words().wait_timeout(LONG).unwrap(), ["a", "b"]);
    assert_eq!(client.find(true).wait_timeout(LONG).unwrap(), user("found"));
    assert!(matches!(client.find(false).wait_timeout(LONG), Err(CallError::Exception(Missing))));
    assert!(matches!(client.search().wait_timeout(LONG), Ok::<_, Error>(SearchResult(4))));
    assert_eq!(client.count(true).wait_timeout(LONG).unwrap(), 1);
    assert!(matches!(client.count(false).wait_timeout(LONG), Err(CallError::Exception(Missing))));
    assert_eq!(client.nested().wait_timeout(LONG).unwrap(), Some(Err("inner".into())));
    assert_eq!(client.lengths(&[Buf::from(vec![1, 2]), Buf::new()]).wait_timeout(LONG).unwrap(), [2, 0]);
}

pub fn everyday_types(transport: Transport) {
    let (client, server) = transport.join::<Everyday>(Config::new());
    Region::new(Server).serve(server).spawn();
    call_each(&client);
    let (client, server) = transport.join::<Everyday>(Config::new());
    Region::new(AsyncServer).serve(server).spawn();
    call_each(&client);
}

#[test]
fn they_go_straight_to_a_handler_too() {
    let (client, server) = channel::<Everyday>();
    let mut region = Region::new(Server).serve(server);
    assert!(crate::poll_once(&mut region).is_pending());
    call_each(&client);
    assert!(client.channel().stats().direct > 0);
}

#[test]
fn layouts_describe_them_on_every_abi() {
    let (client, server) = channel::<Everyday>();
    let meta = Everyday::meta_info();
    let mut raw = RawEnd::new(server.into(), meta, EverydayServer::OPS_NUM).unwrap();
    let _call = client.by_reference(Box::leak(Box::new(everything())));
    let frame = raw.try_recv().unwrap().unwrap();
    let call = frame.call.unwrap();
    assert_eq!(call.to_frame(Abi::HOST).unwrap(), frame.bytes);
    for abi in [Abi::I686, Abi::POWERPC, Abi::S390X] {
        assert_eq!(Call::read(meta, &call.to_frame(abi).unwrap(), abi).unwrap().args, call.args);
    }
    let shown = call.to_string();
    assert!(shown.contains("letters: ['a', 'é', ") && shown.contains("{ start: 1, end: 9 }"), "{shown}");
}

#[metalanguage(name = "everyday")]
pub trait InFull {
    fn by_value(value: Everything) -> Everything;
    fn find(is_there: bool) -> Result<User, Missing>;
    fn search() -> SearchResult;
}

#[metalanguage(name = "everyday")]
pub trait ByAlias {
    fn by_value(value: &Everything) -> Box<Everything>;
    fn find(is_there: bool) -> Found<User>;
    fn search() -> SearchResult;
}

#[test]
fn an_alias_a_reference_and_a_box_change_nothing_on_the_wire() {
    let hello = |meta| udi_channels::handshake::Hello::new(meta, 1).unwrap();
    assert_eq!(hello(InFull::meta_info()), hello(ByAlias::meta_info()));
    assert_eq!(hello(ByAlias::meta_info()).sends.len(), 4);
}

#[metalanguage]
pub trait Queue {
    fn push(user: &User, names: &[String], words: &[&str], index: HashMap<&str, &str>, path: &Path);
    fn letter(letter: char, time: Duration);
    fn sparse(list: Vec<Option<[u64; 512]>>);
}

#[test]
fn a_call_that_has_waited_gives_its_references_back() {
    let (client, _server) = channel_with::<Queue>(Config::new().capacity(256)).unwrap();
    while client.letter('a', Duration::ZERO).try_send().is_ok() {}
    let user = user("u");
    let names = ["n".to_owned()];
    let keys = Vec::from_iter((0..50).map(|number| number.to_string()));
    let index: HashMap<&str, &str> = keys.iter().map(|key| (&**key, &key[..1])).collect();
    let mut call = client.push(&user, &names, &["w"], index.clone(), Path::new("/p"));
    assert!(crate::poll_once(&mut call).is_pending());
    assert_eq!(call.into_args().unwrap(), (&user, &names[..], &["w"][..], index, Path::new("/p")));
}

#[test]
fn a_value_that_its_type_cannot_hold_fails_alone() {
    let (client, mut server) = channel::<Queue>();
    let meta = Queue::meta_info();
    let raw = RawEnd::new(client.into(), meta, Queue::OPS_NUM).unwrap();
    let time = |nanos| Value::List(vec![Value::Struct(vec![Value::Unsigned(u64::MAX.into()), Value::Unsigned(nanos)])]);
    for (vec_idx, args, cause) in [
        (2, vec![Value::Unsigned(0xd800), time(0)], "in `letter`, the value is no valid char"),
        (2, vec![Value::Unsigned(65), time(1_000_000_000)], "no valid core::time::Duration"),
        (3, vec![Value::List(vec![Value::Null; 100_000])], "in memory"),
    ] {
        mei_call(Cb::new(&raw, vec![]), meta, QueueServer::OPS_NUM, vec_idx, args).unwrap();
        assert!(server.recv(|_| ()).try_recv().unwrap().is_none());
        let error = server.channel().take_failure().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!((server.channel().stats().refused, server.channel().is_closed()), (3, false));
}

macro_rules! wide {
    ([$($variant:ident)*] $fields:tt) => {
        #[derive(Wire, Clone, Debug, PartialEq)]
        pub enum Wide { $($variant $fields,)* }
    };
}

wide!([A B C D E F G H I J K L M N O P Q R S T U V W X Y] {
    a: u8, b: String, c: Vec<String>, d: Option<u64>, e: Duration, f: u32, g: u32, h: u32, i: u32, j: User,
    k: u8, l: String, m: Vec<u32>, n: Option<u64>, o: bool, p: u32, q: u32, r: u32, s: u32, t: char,
});

#[metalanguage]
pub trait Large {
    fn take(wide: Wide);
}

#[test]
fn an_enum_of_25_variants_with_20_fields_each_travels() {
    #[rustfmt::skip]
    let sent = Wide::Y {
        a: 1, b: "b".into(), c: vec!["c".into()], d: Some(4), e: Duration::MAX, f: 6, g: 7, h: 8, i: 9, j: user("j"),
        k: 11, l: "l".into(), m: vec![13], n: None, o: true, p: 16, q: 17, r: 18, s: 19, t: 't',
    };
    let (client, mut server) = Transport::Foreign(Abi::POWERPC).join::<Large>(Config::new());
    client.take(sent.clone()).wait().unwrap();
    assert_eq!(server.recv(|LargeCall::Take { wide }| wide).wait_timeout(LONG).unwrap(), sent);
}
