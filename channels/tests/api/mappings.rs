//! Types that travel by serde or by a mapping, and fields that do not travel.

use std::collections::{BTreeMap, LinkedList};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use udi_channels::frame::FrameError;
use udi_channels::wire::repr::Via;
use udi_channels::wire::{Mapping, Serde};
use udi_channels::{Config, End, Error, Region, Wire, channel, metalanguage};

use crate::LONG;
use crate::transports::Transport;

/// It stands for a type of another crate's.
#[derive(Clone, Debug, PartialEq)]
pub struct Percent(pub u32);

pub struct AsText;

impl Mapping for AsText {
    type Value = Percent;
    type Sent = String;

    fn to_sent(value: &Percent) -> String {
        value.0.to_string()
    }

    fn from_sent(sent: String) -> Result<Percent, Box<dyn std::error::Error>> {
        Ok(Percent(sent.parse::<u8>()?.into()))
    }
}

#[derive(Wire, Clone, Debug, PartialEq)]
pub struct Report {
    #[udi(as = Via<AsText>)]
    load: Percent,
    #[udi(as = Vec<Option<Via<AsText>>>)]
    history: Vec<Option<Percent>>,
    #[udi(skip)]
    made: Option<Instant>,
    #[udi(skip, default = 7)]
    retries: u8,
}

#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
#[serde(untagged)]
pub enum Json {
    Number(i64),
    Text(String),
    List(Vec<Json>),
    Object(BTreeMap<String, Json>),
}

#[derive(Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
pub struct Link {
    next: Option<Box<Link>>,
}

impl Drop for Link {
    fn drop(&mut self) {
        let mut next = self.next.take();
        while let Some(mut link) = next {
            next = link.next.take();
        }
    }
}

fn chain(depth: usize) -> Serde<Link> {
    Serde((1..depth).fold(Link::default(), |next, _| Link { next: Some(next.into()) }))
}

#[metalanguage]
pub trait Mapped {
    fn report(report: &Report) -> Report;
    #[udi(as = Via<AsText>)]
    fn double(#[udi(as = Via<AsText>)] load: Percent) -> Percent;
    fn json(value: Serde<Json>, list: Serde<LinkedList<u128>>) -> Serde<(Json, LinkedList<u128>)>;
    fn deepen(links: Serde<Link>) -> Serde<Link>;
}

struct Server;

impl MappedHandler for Server {
    fn report(&mut self, report: &Report) -> Report {
        assert_eq!((report.made, report.retries), (None, 7));
        report.clone()
    }

    fn double(&mut self, load: Percent) -> Percent {
        Percent(2 * load.0)
    }

    fn json(&mut self, value: Serde<Json>, list: Serde<LinkedList<u128>>) -> Serde<(Json, LinkedList<u128>)> {
        Serde((value.0, list.0))
    }

    fn deepen(&mut self, links: Serde<Link>) -> Serde<Link> {
        Serde(Link { next: Some(links.0.into()) })
    }
}

fn call_each(client: &End<Mapped>) {
    let sent =
        Report { load: Percent(5), history: vec![None, Some(Percent(9))], made: Some(Instant::now()), retries: 1 };
    assert_eq!(client.report(&sent).wait_timeout(LONG).unwrap(), Report { made: None, retries: 7, ..sent.clone() });
    // The mapping refuses the call, and then the answer.
    for load in [300, 200] {
        let error = client.double(Percent(load)).wait_timeout(LONG).unwrap_err();
        assert!(matches!(error, Error::Unreadable(_)));
        assert!(error.to_string().contains("in `double`") && error.to_string().contains("too large"), "{error}");
    }
    assert_eq!(client.double(Percent(4)).wait_timeout(LONG).unwrap(), Percent(8));

    let json = Json::Object([("a".into(), Json::List(vec![Json::Number(-1), Json::Text("x".repeat(70_000))]))].into());
    let list = LinkedList::from([u128::MAX, 0]);
    assert_eq!(client.json(json.clone().into(), list.clone().into()).wait_timeout(LONG).unwrap().0, (json, list));

    for depth in [129, 1_000_000] {
        assert!(matches!(
            client.deepen(chain(depth)).wait_timeout(LONG),
            Err(Error::Frame(FrameError::TooDeep { .. }))
        ));
    }
    assert!(matches!(client.deepen(chain(128)).wait_timeout(LONG), Err(Error::Undeliverable)));
    assert_eq!(client.deepen(chain(127)).wait_timeout(LONG).unwrap(), chain(128));
}

pub fn mappings(transport: Transport) {
    let (client, server) = transport.join::<Mapped>(Config::new());
    Region::new(Server).serve(server).spawn();
    call_each(&client);
}

#[test]
fn a_region_on_the_callers_thread_sees_the_same() {
    let (client, server) = channel::<Mapped>();
    let mut region = Region::new(Server).serve(server);
    assert!(crate::poll_once(&mut region).is_pending());
    let mut call = client.double(Percent(300));
    assert!(crate::poll_once(&mut region).is_pending());
    assert!(matches!(call.wait_timeout(LONG), Err(Error::Unreadable(_))));
}

#[derive(Serialize, Deserialize)]
pub struct Account {
    name: String,
}

#[metalanguage(name = "bank")]
pub trait Sent {
    fn open(account: Serde<BTreeMap<String, Json>>) -> ();
}

#[metalanguage(name = "bank")]
pub trait Expected {
    fn open(account: Serde<Account>) -> ();
}

#[test]
fn serde_says_why_it_cannot_read_a_value() {
    let (client, mut server) = Transport::Threads.try_join::<Sent, ExpectedServer>(Config::new()).unwrap();
    let mut call = client.open(Serde([("title".into(), Json::Number(1))].into()));
    assert!(server.recv(|_| ()).try_recv().unwrap().is_none());
    let error = call.wait_timeout(LONG).unwrap_err();
    assert!(error.to_string().contains("missing field `name`"), "{error}");
}
