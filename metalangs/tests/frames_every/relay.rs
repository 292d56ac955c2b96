//! A driver that shows what its typed handlers got, by sending it on.

use udi_channels::{Archive, Buf, Chain, Context, Descriptor, End, LooseEnd, Status};

use super::{Client, Job, JobReply, Packet, Point, Server, ServerHandler, Shape, Slope};

/// Sends each indication on to its own end, if there is room. Answers a job with an ack, or if its
/// lowest flag is set with a nak.
pub struct Relay(pub End<Client>);

macro_rules! relay {
    ($($op:ident($($name:ident: $type:ty),*);)*) => {$(
        fn $op(&mut self, _: &mut Context<Self, Server>, $($name: $type),*) {
            let _ = self.0.$op($($name),*).try_send();
        }
    )*};
}

impl ServerHandler for Relay {
    relay! {
        unsigned_ind(a: u8, b: u64, c: u16, d: u32, e: u128, f: usize);
        signed_ind(a: i8, b: i64, c: i16, d: i32, e: i128, f: isize);
        scalars_ind(on: bool, double: f64, single: f32, slope: Slope, status: Status);
        in_place_ind(bytes: [u8; 3], point: Point, grid: [[u16; 2]; 2], pair: (u8, u32), long: [u8; 256]);
        objects_ind(bytes: &[u8], text: &str, points: &[Point], words: Vec<String>, shape: Shape);
        optional_ind(number: Option<u32>, point: Option<Point>, empty: Option<&str>, absent: Option<&[u16]>);
        tokens_ind(index: u8, size: u64, origin: u32, pio: u32, dma: u32);
        counted_ind(after: &[[u8; 2]], before: &[u16]);
        handles_ind(buf: Buf, end: LooseEnd, file: Descriptor, absent: Option<Buf>);
        chain_ind(cb: Chain<Packet>, last: &str);
    }

    fn archive_ind(&mut self, _: &mut Context<Self, Server>, words: Archive<'_, Vec<String>>) {
        let words: Vec<String> = words.deserialize().expect("a delivered archive is valid");
        let _ = self.0.archive_ind(&words).try_send();
    }

    fn job_req(&mut self, _: &mut Context<Self, Server>, cb: Job, reply: JobReply) {
        if cb.flags & 1 == 0 { reply.job_ack(cb) } else { reply.job_nak(cb, Status::BUSY) }
    }
}
