//! Model-checking your own protocol: loom finds a planted ordering bug, and passes the mended code.
//!
//! A writer stores a record in a disk driver, and then tells a reader to fetch it. Order holds on
//! each channel, but not between channels, so the reader's request can overtake the write.
//!
//! In your own crate, leave out the `extern crate` line and set `RUSTFLAGS="--cfg udi_loom"`.

#![allow(missing_docs)]

extern crate udi_on_loom as udi_channels;

use udi_channels::{Region, channel, metalanguage, model};

#[metalanguage]
pub trait Disk {
    fn write(record: u32) -> ();
    fn read() -> u32;
}

struct Driver(u32);

impl DiskHandler for Driver {
    fn write(&mut self, record: u32) {
        self.0 = record;
    }

    fn read(&mut self) -> u32 {
        self.0
    }
}

fn protocol(awaits_the_write: bool) {
    let ((writer, first), (reader, second)) = (channel::<Disk>(), channel::<Disk>());
    let disk = Region::new(Driver(0)).serve(first).serve(second).spawn();

    let mut write = writer.write(7);
    if awaits_the_write {
        write.wait().unwrap();
    }
    assert_eq!(reader.read().wait().unwrap(), 7, "the read overtook the write");

    disk.local().stop();
    disk.wait().unwrap();
}

#[test]
#[should_panic(expected = "the read overtook the write")]
fn loom_finds_the_bug() {
    model::check(2, || protocol(false));
}

#[test]
fn loom_passes_the_mended_protocol() {
    model::check(2, || protocol(true));
}
