//! A root driver that keeps a file open for its one child.
//!
//! The child gets a copy of the descriptor each time it binds. So whatever the descriptor holds, be
//! it a RAM disk or a network interface, outlives the child's process.

use std::fs::File;

use udi_channels::{Descriptor, Local, LooseEnd, metalanguage};
use udi_metalangs::agent::{Child, Driver, Failure};

#[metalanguage]
trait Lender {
    fn lend() -> Result<Descriptor, String>;
}

/// The driver.
pub struct Keeper {
    file: File,
    class: &'static str,
}

impl Keeper {
    /// Keeps `file` for a child whose attribute `class` has this value.
    pub fn new(file: File, class: &'static str) -> Self {
        Self { file, class }
    }

    /// Gets the file, in the child's [`Driver::bind`].
    ///
    /// # Errors
    /// The parent is no keeper, or descriptors have run out.
    pub async fn borrow(parent: LooseEnd) -> Result<File, Failure> {
        Ok(parent.typed::<Lender>()?.lend().await?.0.into())
    }
}

impl Driver for Keeper {
    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(|| Child::new(0).with("class", self.class))
    }

    fn attach(&mut self, this: &Local<Self>, _child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        this.serve(child.typed::<LenderServer>()?);
        Ok(())
    }
}

impl LenderHandler for Keeper {
    fn lend(&mut self) -> Result<Descriptor, String> {
        self.file.try_clone().map(|file| Descriptor(file.into())).map_err(|error| error.to_string())
    }
}
