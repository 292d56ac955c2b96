//! Unusual declarations that must stay safe.

use udi_channels::wire::Plain;
use udi_channels::{Archive, Wire};

#[test]
fn an_archive_of_no_bytes_can_be_kept() {
    let owned = Archive::owned(&()).unwrap();
    let () = *<Archive<'_, ()>>::own(Archive::new(&()));
    let () = *owned.clone();
}

#[test]
fn padding_is_noticed_however_repr_is_spelt() {
    #[derive(Wire, Clone, Copy)]
    #[repr(u8)]
    #[r#repr(align(4))]
    enum Wide {
        Only,
    }

    assert_eq!((size_of::<Wide>(), Wide::DENSE), (4, false));
}
