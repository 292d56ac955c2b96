use udi_channels::{Wire, metalanguage};

#[derive(Wire)]
pub struct Session {
    pub id: u64,
    pub since: Option<std::time::Instant>,
}

#[derive(Wire)]
pub enum State {
    Idle,
    Locked(std::sync::Mutex<u8>),
}

#[derive(Wire)]
pub struct Borrowing<'a> {
    pub name: &'a std::ffi::CStr,
}

#[metalanguage]
pub trait Sessions {
    fn put(session: Session, state: State) -> Session;
}

fn main() {}
