//! Every field type arrives as it was sent, in the bytes that the run-time path also writes.

use proptest::prelude::*;
use udi_channels::mei::{Cb, Value, mei_call};
use udi_channels::{Abi, DriverTyped, OpsVector, RawEnd, Status, Wire, channel, metalanguage};

use crate::store::StoreError;

#[derive(Wire, Clone, Copy, Debug, PartialEq)]
#[repr(i16)]
pub enum Colour {
    Red = -1,
    Green = 7,
}

/// It has padding in the middle and at the end.
#[derive(Wire, Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct Point {
    pub on: bool,
    pub x: u64,
    pub colour: Colour,
}

#[derive(Wire, Clone, Debug, PartialEq)]
pub struct Named<'a> {
    pub name: &'a str,
    pub corner: Option<Point>,
}

#[metalanguage]
pub trait Types {
    fn numbers(
        a: u8,
        b: i8,
        c: u16,
        d: i16,
        e: u32,
        f: i32,
        g: u64,
        h: i64,
        i: u128,
        j: i128,
        k: usize,
        l: isize,
        m: f32,
        n: f64,
        o: bool,
        p: Status,
    );
    fn shapes(
        colour: Colour,
        grid: [[u16; 3]; 2],
        point: Point,
        points: &[Point],
        text: &str,
        maybe: Option<&[u8]>,
        named: Named<'_>,
    );
    fn owned(
        words: Vec<String>,
        nested: Option<Option<u8>>,
        error: StoreError,
        pair: (u8, f64),
        long: [u8; 300],
        any: DriverTyped,
        wide: &[u128],
    );
    fn name(named: Named<'_>) -> Named<'_>;
}

fn point() -> impl Strategy<Value = Point> {
    any::<(bool, u64, bool)>().prop_map(|(on, x, red)| Point {
        on,
        x,
        colour: if red { Colour::Red } else { Colour::Green },
    })
}

fn unsigned(number: impl Into<u128>) -> Value {
    Value::Unsigned(number.into())
}

fn signed(number: impl Into<i128>) -> Value {
    Value::Signed(number.into())
}

fn members(point: &Point) -> Value {
    Value::Struct(vec![Value::Bool(point.on), unsigned(point.x), signed(point.colour as i16)])
}

/// Checks that `send` writes what `mei_call` does, that the run-time reader gives the values back,
/// and lends the same frame to a typed receiver.
fn compare(vec_idx: u8, values: Vec<Value>, send: impl FnOnce(&TypesSender), check: impl FnOnce(TypesCall<'_>)) {
    let (meta, (client, server)) = (Types::meta_info(), channel::<Types>());
    let mut raw = RawEnd::new(server.into(), meta, TypesServer::OPS_NUM).unwrap();
    send(&client);
    let frame = raw.try_recv().unwrap().unwrap();
    assert_eq!(
        frame.bytes,
        mei_call(Cb::new(Abi::HOST, vec![]), meta, TypesServer::OPS_NUM, vec_idx, values.clone()).unwrap()
    );
    assert_eq!(frame.call.unwrap().args, values);

    let (client, mut server) = channel::<Types>();
    let raw = RawEnd::new(client.into(), meta, Types::OPS_NUM).unwrap();
    mei_call(Cb::new(&raw, vec![]), meta, TypesServer::OPS_NUM, vec_idx, values).unwrap();
    server.recv(check).try_recv().unwrap().unwrap();
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn numbers(small: (u8, i8, u16, i16, u32, i32, u64, i64), large: (u128, i128, usize, isize, bool, u32), m in -1e30f32..1e30, n in -1e300..1e300) {
        let ((a, b, c, d, e, f, g, h), (i, j, k, l, o, p)) = (small, large);
        let values = vec![
            unsigned(a), signed(b), unsigned(c), signed(d), unsigned(e), signed(f), unsigned(g), signed(h), unsigned(i), signed(j),
            unsigned(k as u64), signed(l as i64), Value::F32(m), Value::F64(n), Value::Bool(o), unsigned(p),
        ];
        let floats = (m, n);
        compare(1, values, |client| client.numbers(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, Status::from_bits(p)).wait().unwrap(), |call| {
            let TypesCall::Numbers { a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p } = call else { panic!() };
            assert_eq!(((a, b, c, d, e, f, g, h), (i, j, k, l, o, p.bits()), (m, n)), (small, large, floats));
        });
    }

    #[test]
    fn shapes(grid: [[u16; 3]; 2], one in point(), many in prop::collection::vec(point(), 0..5), text: String, maybe: Option<Vec<u8>>, corner in prop::option::of(point())) {
        let named = Named { name: &text, corner };
        let record = |value| Value::List(vec![value]);
        let values = vec![
            signed(one.colour as i16),
            Value::List(grid.map(|row| Value::List(row.map(unsigned).into())).into()),
            record(members(&one)),
            Value::List(many.iter().map(members).collect()),
            Value::Text(text.clone()),
            maybe.clone().map_or(Value::Null, Value::Bytes),
            record(Value::Struct(vec![Value::Text(text.clone()), corner.as_ref().map_or(Value::Null, members)])),
        ];
        let sent = (one.colour, grid, one, &many[..], &text[..], maybe.as_deref(), named.clone());
        compare(2, values, |client| client.shapes(one.colour, grid, one, &many, &text, maybe.as_deref(), named).wait().unwrap(), |call| {
            let TypesCall::Shapes { colour, grid, point, points, text, maybe, named } = call else { panic!() };
            assert_eq!((colour, grid, point, points, text, maybe, named), sent);
        });
    }

    #[test]
    fn owned(words: Vec<String>, nested: Option<Option<u8>>, key: Option<String>, byte: u8, offset: [u32; 2], wide: [u128; 2]) {
        let error = key.clone().map_or(StoreError::EmptyKey, |key| StoreError::TooLong { key, limit: 3 });
        let boxed = |value| Value::Struct(vec![value]);
        let values = vec![
            Value::List(words.iter().cloned().map(Value::Text).collect()),
            nested.map_or(Value::Null, |inner| boxed(inner.map_or(Value::Null, |byte| boxed(unsigned(byte))))),
            Value::List(vec![Value::Struct(vec![unsigned(key.is_some()), key.map_or(Value::Null, |key| Value::Struct(vec![Value::Text(key), unsigned(3u8)]))])]),
            unsigned(byte),
            Value::F64(0.5),
            Value::Bytes(vec![byte; 300]),
            Value::DriverTyped { layout: vec![52, 2, 5, 0, 0], fields: vec![Value::List(offset.map(unsigned).into())] },
            Value::List(wide.map(unsigned).into()),
        ];
        let sent = (words.clone(), nested, error.clone(), (byte, 0.5), [byte; 300], Some(offset), &wide[..]);
        compare(3, values, |client| client.owned(words, nested, error, (byte, 0.5), [byte; 300], DriverTyped::new(offset), &wide).wait().unwrap(), |call| {
            let TypesCall::Owned { words, nested, error, pair, long, any, wide } = call else { panic!() };
            assert_eq!((words, nested, error, pair, long, any.get(), wide), sent);
        });
    }
}

#[test]
fn a_borrowing_struct_comes_back_as_its_twin() {
    let (client, mut server) = channel::<Types>();
    let named = Named { name: "origin", corner: Some(Point { on: true, x: 1, colour: Colour::Red }) };
    let mut call = client.name(named.clone());
    server
        .recv(|call| {
            if let TypesCall::Name { named, reply } = call {
                reply.send(named)
            }
        })
        .wait()
        .unwrap();
    let owned: NamedOwned = call.wait().unwrap();
    assert_eq!(owned.view(), named);
}

#[test]
fn a_template_holds_its_ops_stubs() {
    use udi_channels::__private::{BackendStub, DirectStub};
    let op = Types::meta_info().op(TypesServer::OPS_NUM, 2).unwrap();
    assert!(op.backend_stub.unwrap().get::<BackendStub<__TypesServer_shapes>>().is_some());
    assert!(op.direct_stub.unwrap().get::<DirectStub<__TypesServer_shapes>>().is_some());
    assert!(op.direct_stub.unwrap().get::<DirectStub<__TypesServer_numbers>>().is_none());
}
