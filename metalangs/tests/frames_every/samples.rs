//! One call of each op, as values and as typed arguments.

use std::fs::File;

use udi_channels::mei::Value::{self, Bool, Bytes, F32, F64, List, Null, Signed, Struct, Unsigned};
use udi_channels::mei::{Cb, mei_call};
use udi_channels::{Abi, Buf, Chain, Config, Descriptor, DriverTyped, End, Error, Handle, LooseEnd, OpsVector, Status};

use super::{Client, Job, Packet, Point, Server, Shape, Slope};

pub const TAG: u32 = 0x0a0b_0c0d;
const POINT: Point = Point { tag: 1, x: 0x1112_1314_1516_1718, on: true };
const WIDE: u128 = 0x3132_3334_3536_3738_393a_3b3c_3d3e_3f40;

pub struct Sample {
    pub name: &'static str,
    pub ops_num: u8,
    pub vec_idx: u8,
    pub tag: u32,
    pub fields: Vec<Value>,
    pub args: Vec<Value>,
}

impl Sample {
    pub fn frame(&self, abi: Abi) -> Vec<u8> {
        let cb = Cb::new(abi, self.fields.clone()).tagged(self.tag);
        mei_call(cb, Server::meta_info(), self.ops_num, self.vec_idx, self.args.clone()).expect(self.name)
    }
}

fn descriptor() -> Descriptor {
    Descriptor(File::open("/dev/null").unwrap().into())
}

fn loose_end() -> LooseEnd {
    LooseEnd::pair(Config::new().capacity(256)).unwrap().0
}

/// The first `count` of a buffer, an end, a descriptor and more buffers. A chain takes only buffers.
pub fn handles(count: u8, only_buffers: bool) -> Vec<Handle> {
    let handle = |index| match index {
        1 if !only_buffers => Handle::End(loose_end()),
        2 if !only_buffers => Handle::Descriptor(descriptor().0),
        _ => Handle::Buf(b"data"[..].into()),
    };
    (0..count).map(handle).collect()
}

pub fn job(flags: u16) -> Job {
    Job { flags, params: DriverTyped::new(POINT), buf: b"data"[..].into() }
}

/// Every op, in the order of the tables.
pub fn all() -> Vec<Sample> {
    let text = |text: &str| Value::Text(text.into());
    let numbers = |numbers: &[u128]| numbers.iter().copied().map(Unsigned).collect::<Vec<_>>();
    let members = vec![Unsigned(1), Unsigned(POINT.x.into()), Bool(true)];
    let point = Struct(members.clone());
    let job = |flags| {
        let params = Value::DriverTyped { layout: vec![1, 224, 7, 0], fields: members.clone() };
        vec![Unsigned(flags), params, Value::Handle(0)]
    };
    let packet = |next, id, buf, name| vec![next, Unsigned(id), buf, text(name)];
    let rest = vec![Struct(packet(Null, 2, Null, "")), Struct(packet(Null, 3, Value::Handle(1), "three"))];
    let grid = List(vec![List(numbers(&[0x102, 0x304])), List(numbers(&[0x506, 0x708]))]);
    let shape = List(vec![Struct(vec![Unsigned(2), Null, Struct(vec![Unsigned(12), text("label")])])]);
    // Two strings in place, then the root: where they are, and how many.
    let archive = b"one\xff\xff\xff\xff\xfftwo\xff\xff\xff\xff\xff\xf0\xff\xff\xff\x02\0\0\0";

    let calls = [
        (vec![], numbers(&[1, 0x1112_1314_1516_1718, 0x203, 0x2122_2324, WIDE, 5])),
        (vec![], [-1, i64::MIN.into(), -0x203, -4, -(WIDE as i128), -5].map(Signed).into()),
        (vec![], vec![Bool(true), F64(-0.1), F32(1.5), Signed(-2), Unsigned(0x0009_0007)]),
        (
            vec![],
            vec![
                Bytes(vec![1, 2, 3]),
                List(vec![point.clone()]),
                grid,
                Unsigned(9),
                Unsigned(10),
                Bytes((0..=255).collect()),
            ],
        ),
        (
            vec![],
            vec![
                Bytes(vec![1, 2, 3, 4]),
                text("süß"),
                List(vec![point.clone(); 2]),
                List(vec![text("a"), text("bc")]),
                shape,
            ],
        ),
        (vec![], vec![Struct(numbers(&[0x0102_0304])), point, text(""), Null]),
        (vec![], numbers(&[1, 0x0506_0708, 0x0102_0304, 0xffff_fffe, 3, 0])),
        (vec![], vec![Bytes(vec![1, 2, 3, 4]), Unsigned(2), Unsigned(1), List(numbers(&[0x506]))]),
        (vec![], vec![Value::Handle(0), Value::Handle(1), Value::Handle(2), Null]),
        (vec![], vec![Bytes(archive.into())]),
        (packet(List(rest), 1, Value::Handle(0), "one"), vec![text("last")]),
        (job(0x102), vec![]),
        (job(0x102), vec![]),
        (job(0x103), vec![Unsigned(7)]),
    ];
    let vectors = Server::meta_info().ops_vec_template_list.iter();
    let ops: Vec<_> = vectors
        .flat_map(|vector| vector.op_template_list.iter().zip(1..).map(|op| (vector.meta_ops_num, op)))
        .collect();
    assert_eq!(ops.len(), calls.len());
    let samples = ops.into_iter().zip(calls).map(|((ops_num, (op, vec_idx)), (fields, args))| {
        let tag = if op.op_name.starts_with("job") { TAG } else { 0 };
        Sample { name: op.op_name, ops_num, vec_idx, tag, fields, args }
    });
    samples.collect()
}

/// Sends the indications of [`all`] through the typed methods.
pub fn send_indications(end: &End<Client>) -> Result<(), Error> {
    let buf = || Buf::from(&b"data"[..]);
    end.unsigned_ind(1, 0x1112_1314_1516_1718, 0x203, 0x2122_2324, WIDE, 5).try_send()?;
    end.signed_ind(-1, i64::MIN, -0x203, -4, -(WIDE as i128), -5).try_send()?;
    end.scalars_ind(true, -0.1, 1.5, Slope::SteepDown, Status::BUSY.with_correlation(9)).try_send()?;
    let long = std::array::from_fn(|index| index as u8);
    end.in_place_ind([1, 2, 3], POINT, [[0x102, 0x304], [0x506, 0x708]], (9, 10), long).try_send()?;
    let shape = Shape::Label { size: 12, text: "label".into() };
    end.objects_ind(&[1, 2, 3, 4], "süß", &[POINT; 2], vec!["a".into(), "bc".into()], shape).try_send()?;
    end.optional_ind(Some(0x0102_0304), Some(POINT), Some(""), None).try_send()?;
    end.tokens_ind(1, 0x0102_0304_0506_0708, 0xffff_fffe, 3, 0).try_send()?;
    end.counted_ind(&[[1, 2], [3, 4]], &[0x506]).try_send()?;
    end.handles_ind(buf(), loose_end(), descriptor(), None).try_send()?;
    end.archive_ind(&vec!["one".to_owned(), "two".to_owned()]).try_send()?;
    let packets = [(1, Some(buf()), "one"), (2, None, ""), (3, Some(buf()), "three")];
    let chain: Chain<_> = packets.into_iter().map(|(id, buf, name)| Packet { id, buf, name: name.into() }).collect();
    end.chain_ind(chain, "last").try_send()
}
