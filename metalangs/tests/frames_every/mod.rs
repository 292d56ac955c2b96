//! A metalanguage with every field type, and a sample of each op. The fuzz targets use it too.

#![allow(dead_code, missing_docs, clippy::too_many_arguments)]

pub mod relay;
pub mod samples;

pub use ops::*;
use udi_channels::wire::repr::{CountAfter, CountBefore, DmaConstraints, Halves, Index, Movable, Origin, PioHandle};
use udi_channels::{Archive, Buf, Chain, Descriptor, DriverTyped, LooseEnd, Status, Wire, metalanguage};

#[derive(Wire, Clone, Copy, Debug, PartialEq)]
#[repr(i16)]
pub enum Slope {
    SteepDown = -2,
    Up = 1,
}

/// Its size differs between ABIs, and it has padding inside and at its end.
#[derive(Wire, Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct Point {
    pub tag: u8,
    pub x: u64,
    pub on: bool,
}

#[derive(Wire, Clone, Debug, PartialEq)]
pub enum Shape {
    Empty,
    Circle(f32),
    Label { size: u16, text: String },
}

#[derive(Wire, Debug, PartialEq)]
#[udi(control_block = 1)]
pub struct Packet {
    pub id: u16,
    pub buf: Option<Buf>,
    pub name: String,
}

#[derive(Wire, Debug, PartialEq)]
#[udi(control_block = 2)]
pub struct Job {
    pub flags: u16,
    pub params: DriverTyped,
    pub buf: Buf,
}

#[metalanguage(name = "every")]
mod ops {
    use super::{
        Archive, Buf, Chain, CountAfter, CountBefore, Descriptor, DmaConstraints, Halves, Index, Job, LooseEnd,
        Movable, Origin, Packet, PioHandle, Point, Shape, Slope, Status,
    };

    #[ops(1, peer = Client, bind, external)]
    pub trait Server {
        fn unsigned_ind(a: u8, b: u64, c: u16, d: u32, e: u128, f: usize);
        fn signed_ind(a: i8, b: i64, c: i16, d: i32, e: i128, f: isize);
        fn scalars_ind(on: bool, double: f64, single: f32, slope: Slope, status: Status);
        fn in_place_ind(bytes: [u8; 3], point: Point, grid: [[u16; 2]; 2], pair: (u8, u32), long: [u8; 256]);
        fn objects_ind(bytes: &[u8], text: &str, points: &[Point], words: Vec<String>, shape: Shape);
        fn optional_ind(number: Option<u32>, point: Option<Point>, empty: Option<&str>, absent: Option<&[u16]>);
        fn tokens_ind(
            #[udi(as = Index)] index: u8,
            #[udi(as = Halves)] size: u64,
            #[udi(as = Origin)] origin: u32,
            #[udi(as = PioHandle)] pio: u32,
            #[udi(as = DmaConstraints)] dma: u32,
        );
        fn counted_ind(
            #[udi(as = CountAfter<Movable<[u8; 2]>>)] after: &[[u8; 2]],
            #[udi(as = CountBefore<&[u16]>)] before: &[u16],
        );
        fn handles_ind(buf: Buf, end: LooseEnd, file: Descriptor, absent: Option<Buf>);
        fn archive_ind(words: Archive<'_, Vec<String>>);
        fn chain_ind(cb: Chain<Packet>, last: &str);
        #[op(abortable, completion = job_ack, exception = job_nak, preserve(flags & 2 == 2))]
        fn job_req(cb: Job);
    }

    #[ops(2, peer = Server, initiator, bind, external)]
    pub trait Client {
        fn job_ack(cb: Job);
        fn job_nak(cb: Job, status: Status);
    }
}
