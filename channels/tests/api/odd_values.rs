//! Values and pairs of types at the edges of what travels.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use udi_channels::wire::repr::Via;
use udi_channels::wire::{Mapping, Serde};
use udi_channels::{Config, Error, Wire, channel, metalanguage};

use crate::LONG;
use crate::transports::Transport;

type Pairs = Vec<(u32, String)>;

pub struct AsMap;

impl Mapping for AsMap {
    type Value = Pairs;
    type Sent = HashMap<u32, String>;

    fn to_sent(pairs: &Pairs) -> Self::Sent {
        pairs.iter().cloned().collect()
    }

    fn from_sent(map: Self::Sent) -> Result<Pairs, Box<dyn std::error::Error>> {
        Ok(BTreeMap::from_iter(map).into_iter().collect())
    }
}

#[derive(Wire, Debug, PartialEq)]
pub struct Shards {
    maps: [HashMap<u32, String>; 2],
}

#[derive(Wire)]
#[expect(clippy::large_enum_variant)]
pub enum Page {
    Blank,
    Full([u8; 32768]),
}

#[metalanguage]
pub trait Odd {
    fn shards(shards: &Shards);
    fn pairs(#[udi(as = Via<AsMap>)] pairs: Pairs);
    fn references(pages: Vec<&Page>) -> ();
    fn trees(pages: Vec<BTreeMap<u8, Page>>) -> ();
}

#[test]
fn a_hashed_map_may_be_measured_in_one_order_and_written_in_another() {
    let pairs = Pairs::from_iter((0..8).map(|number| (number, "x".repeat(number as usize))));
    let shards = Shards { maps: [(); 2].map(|()| AsMap::to_sent(&pairs)) };
    let (client, mut server) = channel::<Odd>();
    for _ in 0..50 {
        client.shards(&shards).wait().unwrap();
        server.recv(|call| assert!(matches!(call, OddCall::Shards { shards: got } if *got == shards))).wait().unwrap();
        client.pairs(pairs.clone()).wait().unwrap();
        server.recv(|call| assert!(matches!(call, OddCall::Pairs { pairs: got } if got == pairs))).wait().unwrap();
    }
}

#[test]
fn references_and_trees_count_towards_the_memory_of_a_call() {
    let (client, mut server) = channel::<Odd>();
    let mut references = client.references(vec![&Page::Blank; 12_000]);
    let mut trees = client.trees(Vec::from_iter((0..1500).map(|_| [(0, Page::Blank)].into())));
    assert!(server.recv(|_| ()).try_recv().unwrap().is_none());
    for error in [references.wait_timeout(LONG).unwrap_err(), trees.wait_timeout(LONG).unwrap_err()] {
        assert!(matches!(error, Error::Unreadable(_)) && error.to_string().contains("memory"), "{error}");
    }
}

#[derive(Serialize, Deserialize)]
pub struct Long(u32, u32, u32);

#[derive(Serialize, Deserialize)]
pub struct Short(u32, u32);

#[metalanguage(name = "lines")]
pub trait LongLines {
    fn put(line: Serde<(Long, u32)>) -> ();
}

#[metalanguage(name = "lines")]
pub trait ShortLines {
    fn put(line: Serde<(Short, u32)>) -> ();
}

#[test]
fn a_longer_serde_tuple_does_not_spill_into_the_next_field() {
    let (client, mut server) = Transport::Threads.try_join::<LongLines, ShortLinesServer>(Config::new()).unwrap();
    let mut call = client.put(Serde((Long(1, 2, 300), 4)));
    assert!(server.recv(|_| ()).try_recv().unwrap().is_none());
    assert!(matches!(call.wait_timeout(LONG), Err(Error::Unreadable(_))));
}
