use udi_channels::metalanguage;

#[metalanguage]
pub trait Files {
    fn open() -> std::io::Result<u8>;
    fn times() -> Result<Vec<std::time::Instant>, String>;
    fn lookup(key: &std::sync::Mutex<u8>);
}

fn main() {}
