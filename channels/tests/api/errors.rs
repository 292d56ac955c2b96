//! Our errors among other people's.

use std::error::Error as _;
use std::io::{self, ErrorKind};

use udi_channels::{CallError, Error, Region, Wire, channel, metalanguage};

#[derive(Wire, Debug, PartialEq, thiserror::Error)]
#[error("there is no key {0}")]
pub struct NoKey(u32);

#[metalanguage]
pub trait Keys {
    fn typed() -> Result<(), NoKey>;
    fn text() -> Result<(), String>;
}

struct Empty;

impl KeysHandler for Empty {
    fn typed(&mut self) -> Result<(), NoKey> {
        Err(NoKey(3))
    }

    fn text(&mut self) -> Result<(), String> {
        Err("none".into())
    }
}

#[test]
fn an_exception_is_the_source_and_no_disconnect() {
    let (client, server) = channel::<Keys>();
    let region = Region::new(Empty).serve(server).spawn();
    let typed = client.typed().wait().unwrap_err();
    assert_eq!(typed.source().unwrap().downcast_ref(), Some(&NoKey(3)));
    let text = client.text().wait().unwrap_err();
    assert_eq!(text.source().unwrap().to_string(), "none");
    assert!(!typed.is_disconnect() && !CallError::<NoKey>::Channel(Error::TimedOut).is_disconnect());
    region.local().stop();
    region.wait().unwrap();
    assert!(client.typed().wait().unwrap_err().is_disconnect());
}

#[test]
fn an_error_converts_to_one_of_io() {
    for (error, kind) in [(Error::TimedOut, ErrorKind::TimedOut), (Error::Closed, ErrorKind::BrokenPipe)] {
        let converted = io::Error::from(error.clone());
        assert_eq!((converted.kind(), converted.to_string()), (kind, error.to_string()));
        assert!(converted.get_ref().unwrap().is::<Error>());
    }
    assert_eq!(io::Error::from(CallError::<String>::Channel(Error::TimedOut)).kind(), ErrorKind::TimedOut);
    assert_eq!(io::Error::from(CallError::Exception("no key")).to_string(), "no key");
    assert_eq!(io::Error::from(Error::from(io::Error::from_raw_os_error(2))).raw_os_error(), Some(2));
    assert_eq!(io::Error::from(Error::from(io::Error::new(ErrorKind::NotFound, "x"))).kind(), ErrorKind::NotFound);
}
