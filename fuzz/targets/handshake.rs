//! Any bytes as a hello. One that parses is written back unchanged, and passes the check only if it should.

#![no_main]

use std::sync::LazyLock;

use udi_channels::handshake::Hello;
use udi_channels::template::MetaInfo;

static OURS: LazyLock<Vec<(&MetaInfo, Hello)>> = LazyLock::new(|| {
    let hellos = |meta: &'static MetaInfo| {
        meta.ops_vec_template_list.iter().map(move |vector| (meta, Hello::new(meta, vector.meta_ops_num).unwrap()))
    };
    udi_fuzz::metalanguages().into_iter().flat_map(hellos).collect()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(theirs) = Hello::parse(bytes) else { return };
    assert_eq!(theirs.to_bytes(), bytes);
    let agree = |ours: &[u64], theirs: &[u64]| ours.starts_with(theirs) || theirs.starts_with(ours);
    for (meta, ours) in &*OURS {
        let fits = theirs.name == ours.name
            && theirs.ops_num == meta.vector(ours.ops_num).unwrap().peer_ops_num
            && agree(&ours.receives, &theirs.sends)
            && agree(&ours.sends, &theirs.receives);
        assert_eq!(ours.check(&theirs, meta).is_ok(), fits);
    }
});
