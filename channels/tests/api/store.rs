//! A short-form service that many tests share.

use std::collections::HashMap;

use udi_channels::{Context, End, Join, Region, Wire, channel, metalanguage};

#[derive(Wire, Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    #[error("the key is empty")]
    EmptyKey,
    #[error("{key} is longer than {limit}")]
    TooLong { key: String, limit: u16 },
}

#[metalanguage]
pub trait Store {
    fn put(key: &str, value: &[u8]) -> Result<(), StoreError>;
    fn get(key: &str) -> Option<&[u8]>;
    fn len() -> u64;
    fn touch(key: &str);
    fn double(number: u64) -> u64;
    /// Is answered by the next `release`.
    #[op(later)]
    fn park(number: u64) -> u64;
    /// Answers the parked requests, last first.
    fn release();
    #[op(later)]
    fn ignore() -> ();
    fn explode() -> ();
}

#[derive(Default)]
pub struct Memory {
    pub values: HashMap<String, Vec<u8>>,
    pub touches: u64,
    pub parked: Vec<(u64, StoreParkReply)>,
}

impl StoreHandler for Memory {
    fn put(&mut self, key: &str, value: &[u8]) -> Result<(), StoreError> {
        match key.len() {
            0 => return Err(StoreError::EmptyKey),
            9.. => return Err(StoreError::TooLong { key: key.into(), limit: 8 }),
            _ => self.values.insert(key.into(), value.into()),
        };
        Ok(())
    }

    fn get(&mut self, key: &str) -> Option<&[u8]> {
        self.values.get(key).map(Vec::as_slice)
    }

    fn len(&mut self) -> u64 {
        self.values.len() as u64
    }

    fn touch(&mut self, _key: &str) {
        self.touches += 1;
    }

    fn double(&mut self, number: u64) -> u64 {
        2 * number
    }

    fn park(&mut self, _: &mut Context<Self, StoreServer>, number: u64, reply: StoreParkReply) {
        self.parked.push((number, reply));
    }

    fn release(&mut self) {
        self.parked.drain(..).rev().for_each(|(number, reply)| reply.send(number));
    }

    fn ignore(&mut self, _: &mut Context<Self, StoreServer>, _reply: StoreIgnoreReply) {}

    fn explode(&mut self) {
        panic!("boom")
    }
}

pub fn start() -> (End<Store>, Join<Memory>) {
    let (client, server) = channel::<Store>();
    (client, Region::new(Memory::default()).serve(server).spawn())
}
