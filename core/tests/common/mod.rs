//! Metalanguages of one op, made at run time.

#![allow(dead_code)]

use udi_core::Abi;
use udi_core::frame::FrameError;
use udi_core::layout::Layout;
use udi_core::mei::{Cb, Value, mei_call};
use udi_core::template::{Category, MetaInfo, OpTemplate, OpsVecTemplate};

pub const ABIS: [Abi; 4] = [Abi::X86_64, Abi::I686, Abi::POWERPC, Abi::S390X];

pub fn op(name: &'static str, visible: &[u8], args: &[u8]) -> OpTemplate {
    let layout = |bytes: &[u8]| Layout::parse(bytes.to_vec().leak()).unwrap();
    OpTemplate::new(name, Category::Ind, layout(visible), layout(args))
}

/// Vector 1 receives `ops`, and vector 2 nothing.
pub fn meta_of(name: &'static str, ops: Vec<OpTemplate>) -> &'static MetaInfo {
    let vectors = vec![OpsVecTemplate::new("server", 1, 2, 0, ops.leak()), OpsVecTemplate::new("client", 2, 1, 1, &[])];
    Box::leak(Box::new(MetaInfo::new(name, 1, vectors.leak())))
}

pub fn meta(visible: &[u8], args: &[u8]) -> &'static MetaInfo {
    meta_of("test", vec![op("call", visible, args)])
}

pub fn write(meta: &'static MetaInfo, abi: Abi, fields: &[Value], args: &[Value]) -> Result<Vec<u8>, FrameError> {
    mei_call(Cb::new(abi, fields.into()), meta, 1, 1, args.into())
}

/// The same cases on every run, and no files.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
