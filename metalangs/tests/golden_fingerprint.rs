//! Fingerprints worked out from the words of `docs/format.md`, with none of the library's labels or layouts.

#![cfg(unix)]

mod frames_every;

use udi_channels::OpsVector;
use udi_channels::handshake::fingerprint;
use udi_channels::template::MetaInfo;
use udi_metalangs::{gio, management, nic};

fn text(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0]].concat()
}

#[derive(Default)]
struct Element {
    code: u8,
    count: u16,
    rule: Vec<u8>,
    name: &'static str,
    about: Vec<u8>,
    nested: Vec<Element>,
}

fn field(code: u8, name: &'static str) -> Element {
    Element { code, count: 1, name, ..Element::default() }
}

fn buffer(name: &'static str, rule: [u8; 3]) -> Element {
    Element { rule: rule.into(), ..field(40, name) }
}

fn nest(code: u8, count: u16, name: &'static str, nested: Vec<Element>) -> Element {
    Element { count, nested, ..field(code, name) }
}

fn variants(code: u8, name: &'static str, variants: &[(&str, i64)]) -> Element {
    let about = variants.iter().flat_map(|(name, value)| [text(name), value.to_le_bytes().into()].concat()).collect();
    Element { about, ..field(code, name) }
}

fn layout(elements: Vec<Element>) -> Vec<u8> {
    let element = |Element { code, count, rule, name, about, nested }| {
        [vec![code], count.to_le_bytes().into(), rule, text(name), about, layout(nested)].concat()
    };
    elements.into_iter().flat_map(element).chain([0]).collect()
}

/// `numbers` are the category, flags, control block, completion and exception.
fn check(meta: &MetaInfo, name: &str, numbers: [u8; 7], visible: Vec<Element>, args: Vec<Element>) {
    let mut hash = 14_695_981_039_346_656_037_u64;
    for byte in [text(name), numbers.into(), layout(visible), layout(args)].concat() {
        hash = (hash ^ u64::from(byte)).wrapping_mul(1_099_511_628_211);
    }
    let mut ops = meta.ops_vec_template_list.iter().flat_map(|vector| vector.op_template_list);
    assert_eq!(fingerprint(ops.find(|op| op.op_name == name).unwrap()), hash, "{name}");
}

#[test]
fn standard_ops() {
    let meta = gio::Client::meta_info();
    let xfer = |rule| vec![field(1, "op"), field(43, "tr_params"), buffer("data_buf", rule)];
    check(meta, "xfer_req", [1, 3, 2, 2, 3, 2, 4], xfer([1, 0x80, 0x80]), vec![]);
    check(meta, "xfer_nak", [3, 0, 2, 0, 0, 0, 0], xfer([0, 0, 0]), vec![field(8, "status")]);

    let levels = variants(1, "level", &[("Critical", 1), ("Low", 2), ("Normal", 3), ("Plentiful", 4)]);
    let usage = vec![field(5, "trace_mask"), field(20, "meta_idx")];
    check(management::Agent::meta_info(), "usage_ind", [4, 0, 1, 1, 0, 0, 0], usage, vec![levels]);

    let credit = vec![field(41, "chain"), buffer("tx_buf", [0, 0, 1]), field(7, "completion_urgent")];
    check(nic::NdTx::meta_info(), "nsr_tx_rdy", [6, 0, 6, 0, 0, 0, 0], credit, vec![]);
}

#[test]
fn every_kind_of_element() {
    let indication = |name, args| check(frames_every::Server::meta_info(), name, [4, 0, 1, 0, 0, 0, 0], vec![], args);
    let slope = variants(4, "slope", &[("SteepDown", -2), ("Up", 1)]);
    indication(
        "scalars_ind",
        vec![field(7, "on"), field(229, "double"), field(228, "single"), slope, field(8, "status")],
    );

    let point = vec![field(1, "tag"), field(224, "x"), field(7, "on")];
    let (number, absent) = (nest(50, 1, "number", vec![field(5, "")]), nest(230, 1, "absent", vec![field(3, "")]));
    indication("optional_ind", vec![number, nest(50, 1, "point", point), field(231, "empty"), absent]);

    let halves = [field(20, "index"), field(5, "size_lo"), field(5, "size_hi")];
    let tokens = [field(32, "origin"), field(200, "pio"), field(201, "dma")];
    indication("tokens_ind", halves.into_iter().chain(tokens).collect());

    let before = nest(230, 1, "before", vec![field(3, "")]);
    indication("counted_ind", vec![field(44, "after"), field(1, "after_len"), field(1, "before_len"), before]);
    indication("archive_ind", vec![Element { about: text("Vec<String> 8"), ..field(232, "words") }]);

    let point = vec![field(1, "tag"), field(224, "x"), field(7, "on")];
    let in_place = vec![
        nest(52, 3, "bytes", vec![field(1, "")]),
        nest(52, 1, "point", point),
        nest(52, 2, "grid", vec![nest(52, 2, "", vec![field(3, "")])]),
        field(1, "pair_0"),
        field(5, "pair_1"),
        nest(234, 256, "long", vec![field(1, "")]),
    ];
    indication("in_place_ind", in_place);

    let shape = vec![
        variants(1, "variant", &[("Empty", 0), ("Circle", 1), ("Label", 2)]),
        nest(50, 1, "Circle", vec![field(228, "_0")]),
        nest(50, 1, "Label", vec![field(3, "size"), field(231, "text")]),
    ];
    let points = nest(230, 1, "points", vec![field(1, "tag"), field(224, "x"), field(7, "on")]);
    let words = nest(230, 1, "words", vec![field(231, "")]);
    indication("objects_ind", vec![field(42, "bytes"), field(231, "text"), points, words, nest(52, 1, "shape", shape)]);
}
