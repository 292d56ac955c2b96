//! Giving an endpoint its type, and checking that against the peer's.

use udi_core::frame::{Header, Kind};
use udi_core::handshake::Hello;

use super::Endpoint;
use crate::error::Error;
use crate::protocol::{Greeting, Schema};

impl Endpoint {
    #[inline]
    pub(crate) fn schema(&self) -> Option<Schema> {
        self.schema.get().copied()
    }

    /// The type of either end, which names the metalanguage.
    pub(crate) fn any_schema(&self) -> Option<Schema> {
        self.schema().or_else(|| self.peer()?.schema())
    }

    /// Gives a new endpoint its type, when its peer needs no hello or has had one by other means.
    pub(crate) fn meet(&self, schema: Schema, hello: Option<&Hello>) {
        let _ = self.schema.set(schema);
        let greeting = hello.map_or(Greeting::Alike, |hello| Greeting::met(schema, hello));
        self.change(|state| state.greeting = greeting);
    }

    /// Gives the endpoint a type and introduces it to the peer, or checks the type that it has.
    pub(crate) fn bind(&self, schema: Schema) -> Result<(), Error> {
        if let Some(bound) = self.schema() {
            return schema.check_same(bound);
        }
        let hello = schema.hello()?.to_bytes();
        let _ = self.schema.set(schema);
        let early = self.change(|state| state.greeting.bind());
        match self.send_control(Kind::Hello, 0, 0, &hello) {
            // The end of a closed channel is still an end. Its first use reports the cause.
            Err(error) if !self.is_closed() => return Err(error),
            _ => {}
        }
        if let Some(hello) = early {
            self.hear_hello(&hello)?;
        }
        self.listen();
        Ok(())
    }

    /// As [`bind`](Self::bind), and closes the end with the cause if that fails.
    pub(crate) fn bind_or_close(&self, schema: Schema) -> Result<(), Error> {
        self.bind(schema).map_err(|error| self.fail(error))
    }

    pub(super) fn hear_hello(&self, bytes: &[u8]) -> Result<(), Error> {
        if let Greeting::Untyped(early) = &mut self.state.lock().greeting {
            *early = Some(bytes.into());
            return Ok(());
        }
        let schema = self.schema().expect("the schema is set before the greeting moves on");
        let hello = Hello::parse(bytes)?;
        schema.check(&hello)?;
        self.change(|state| state.greeting.hear(schema, &hello))
    }

    /// Checks the hello of the process that this end was sent to.
    pub(crate) fn check_holder(&self, hello: &[u8]) -> Result<(), Error> {
        let Some(schema) = self.schema() else { return Ok(()) };
        schema.peer()?.check(&Hello::parse(hello)?)
    }

    /// Refuses an op that the peer is known not to have, and any op during an outage.
    pub(super) fn check_peer_takes(&self, header: Header) -> Result<(), Error> {
        if self.older_peer_ops().is_some_and(|ops| usize::from(header.vec_idx) >= ops) {
            return Err(Error::NotSupported);
        }
        self.state.lock().outage.clone().map_or(Ok(()), Err)
    }

    /// Has new calls fail with `cause` for as long as there is one. It is for a peer that only passes them on.
    pub(crate) fn set_outage(&self, cause: Option<Error>) {
        self.change(|state| state.outage = cause);
    }

    fn older_peer_ops(&self) -> Option<usize> {
        self.state.lock().greeting.older_peer_ops()
    }

    /// The hello that the peer would send through this endpoint, if that has consumed or never
    /// needed the real one.
    pub(crate) fn hello_for_peer(&self) -> Result<Option<Vec<u8>>, Error> {
        let Some(schema) = self.schema() else {
            let Greeting::Untyped(early) = &mut self.state.lock().greeting else { return Ok(None) };
            return Ok(early.take());
        };
        let mut hello = schema.peer()?.hello()?;
        if let Some(ops) = self.older_peer_ops() {
            hello.receives.truncate(ops - usize::from(schema.meta.first_vec_idx));
        }
        Ok(Some(hello.to_bytes()))
    }
}
