//! Builds this package as `RUSTFLAGS="--cfg loom"` would.

fn main() {
    println!("cargo::rustc-cfg=loom");
    println!(r#"cargo::rustc-check-cfg=cfg(feature, values("rkyv", "tls", "tokio", "tracing"))"#);
}
