//! Writes valid inputs for each target to `fuzz/corpus/`.

use std::fs;
use std::path::Path;

use udi_channels::Abi;
use udi_channels::frame::{Header, Kind};
use udi_channels::handshake::Hello;
use udi_fuzz::every::samples;
use udi_fuzz::{ABIS, CAPACITY, EXTENDED, client_hello, metalanguages};

const LINK: u32 = u32::MAX;

fn save(target: &str, name: &str, parts: &[&[u8]]) {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&dir).and_then(|()| fs::write(dir.join(name), parts.concat())).expect("cannot write a seed");
}

fn numbers(abi: Abi, numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|n| if abi.is_big_endian() { n.to_be_bytes() } else { n.to_le_bytes() }).collect()
}

fn frame(abi: Abi, mut header: Header, handles: u8, rest: &[u8]) -> Vec<u8> {
    let mut frame = [&vec![0; Header::size(abi)], rest].concat();
    (header.len, header.handles) = (frame.len() as u32, handles);
    header.write(&mut frame, abi).unwrap();
    frame
}

fn tables() {
    for (index, meta) in (0..).zip(metalanguages()) {
        for vector in meta.ops_vec_template_list {
            let ops_num = vector.meta_ops_num;
            save("handshake", &format!("{}-{ops_num}", meta.name), &[&Hello::new(meta, ops_num).unwrap().to_bytes()]);
            for (op, vec_idx) in vector.op_template_list.iter().zip(meta.first_vec_idx..) {
                let name = format!("{}-{}", meta.name, op.op_name);
                save("layout", &format!("{name}-visible"), &[op.visible_layout.as_bytes()]);
                save("layout", &format!("{name}-args"), &[op.marshal_layout.as_bytes()]);
                let header = Header::new(meta.kind(ops_num, vec_idx).unwrap(), ops_num, vec_idx, 0);
                for (choice, abi) in (index << 2..).zip(ABIS) {
                    let zeros = vec![0; op.extent(abi).size - Header::size(abi)];
                    save("convert", &format!("{name}-{choice}"), &[&[choice], &frame(abi, header, 0, &zeros)]);
                }
            }
        }
    }
}

fn calls(choice: u8, abi: Abi) {
    let control = |channel, kind, detail, tag, rest: &[u8]| {
        let frame = frame(abi, Header::new(kind, 0, detail, tag), (kind == Kind::Spawn).into(), rest);
        [numbers(abi, &[channel]), frame].concat()
    };
    let (credit, close) = (control(0, Kind::Credit, 0, 4096, &[]), control(0, Kind::Close, 0, 0, &[]));
    let spawn = [control(0, Kind::Spawn, 1, 0, &[]), numbers(abi, &[3, 2, CAPACITY as u32, 4])].concat();
    let (hello, abort) =
        (control(2, Kind::Hello, 0, 0, &client_hello(abi, false)), control(0, Kind::Abort, 0, samples::TAG, &[]));
    let (ping, goodbye) = (control(LINK, Kind::Ping, 0, 0, &[]), control(LINK, Kind::Close, 1, 0, b"bye"));
    for sample in samples::all() {
        let (name, frame) = (format!("{}-{choice}", sample.name), sample.frame(abi));
        save("convert", &name, &[&[choice], &frame]);
        if abi == Abi::HOST {
            save("frame", &name, &[&[(sample.name != "handles_ind").into()], &frame]);
        }
        let handles = usize::from(Header::read(&frame, abi).unwrap().handles);
        let limits = control(LINK, Kind::Ping, 1, 1, &[]);
        let piece = [control(0, Kind::Ping, 2, 2, &[]), b"da".into()].concat();
        let in_pieces = [numbers(abi, &[0]), frame.clone(), numbers(abi, &[4, 4, 0, 0]).repeat(handles)].concat();
        let refused = [control(0, Kind::Spawn, 1, 0, &[]), numbers(abi, &[5, 0, 0, 0])].concat();
        let pieces = piece.repeat(2 * handles);
        save(
            "link",
            &format!("{name}-pieces"),
            &[
                &[choice | EXTENDED],
                &limits,
                &credit,
                &in_pieces,
                &spawn,
                &pieces,
                &refused,
                &control(0, Kind::Ping, 3, 0, &[]),
                &abort,
                &close,
            ],
        );
        let context = control(0, Kind::Ping, 5, 0, &[&1000u64.to_le_bytes()[..], &[1; 25]].concat());
        let stream = [control(0, Kind::Spawn, 1, 0, &[]), numbers(abi, &[6, 2, CAPACITY as u32, 4])].concat();
        let plain = [frame.clone(), numbers(abi, &[1, 4, 0, 0]).repeat(handles)].concat();
        let [call, item] = [0, 2].map(|channel| [&numbers(abi, &[channel]), &*plain].concat());
        let (stream_limit, finish) = (control(LINK, Kind::Ping, 4, 1, &[]), control(2, Kind::Close, 0, 0, &[]));
        let records: [&[u8]; _] = [&stream_limit, &credit, &context, &call, &stream, &hello, &item, &finish, &close];
        save("link", &format!("{name}-stream"), &[&[choice | EXTENDED], &records.concat()]);
        let body = [frame, numbers(abi, &[2, 4, 0, 0]).repeat(handles), b"data".repeat(handles)].concat();
        let [first, second] = [0, 2].map(|channel| [&numbers(abi, &[channel]), &*body].concat());
        save("link", &name, &[&[choice | 4], &credit, &first, &abort, &ping, &close]);
        save("link", &format!("{name}-spawned"), &[&[choice | 8], &spawn, &hello, &second, &first, &goodbye]);
    }
}

fn main() {
    tables();
    (0..).zip(ABIS).for_each(|(choice, abi)| calls(choice, abi));
}
