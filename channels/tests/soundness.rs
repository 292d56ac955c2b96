//! Unusual declarations that must stay safe.

use udi_channels::{Archive, Wire};

#[test]
fn an_archive_of_no_bytes_can_be_kept() {
    let owned = Archive::owned(&()).unwrap();
    let () = *<Archive<'_, ()>>::own(Archive::new(&()));
    let () = *owned.clone();
}
