use udi_channels::Archive;

// A subtype can have another archived form, for which the bytes were never validated.
fn recast(archive: Archive<'static, for<'a> fn(&'a u8)>) -> Archive<'static, fn(&'static u8)> {
    archive
}

fn main() {
    let _ = recast;
}
