//! Builds this package as `RUSTFLAGS="--cfg udi_loom"` would.

fn main() {
    println!("cargo::rustc-cfg=loom");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        println!("cargo::rustc-cfg=udi_linux");
    }
    println!(r#"cargo::rustc-check-cfg=cfg(feature, values("rkyv", "tls", "tokio", "tracing"))"#);
}
