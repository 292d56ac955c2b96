//! What a driver implements, and what it is given.

use udi_channels::{Local, LooseEnd, Status};

use super::Hotplug;
use crate::management::{Attribute, EnumerateCb, EnumerateReply, EnumerateResult, MgmtOp, ResourceLevel, Value};

/// Why a driver could not do something. The agent reports its text.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// A driver under the agent. Implement only the methods that matter to it.
///
/// They are called in the order in which they stand here. Those that take `this` may be written as
/// `async fn`, and reach the driver with [`Local::with`].
#[allow(unused_variables)]
pub trait Driver: Sized + Send + 'static {
    /// Says how freely the driver may use resources.
    fn usage(&mut self, level: ResourceLevel) {}

    /// Takes the channel to the parent: give it its type, and run the metalanguage's bind. It is
    /// called again, on the same instance, whenever the parent has been restarted or the channel has
    /// broken. A root has no parent.
    fn bind(this: Local<Self>, parent: LooseEnd) -> impl Future<Output = Result<(), Failure>> + Send {
        async { Ok(()) }
    }

    /// The child at `index`, counting from 0, or `None` after the last. Use [`Hotplug`] for children
    /// that come later.
    fn enumerate(&mut self, index: usize) -> Option<Child> {
        None
    }

    /// Takes the channel to a child: give it its type, and serve it in `this`. It is called again if
    /// the child's driver is restarted, or the channel has broken.
    ///
    /// # Errors
    /// The child's driver then fails to bind.
    fn attach(&mut self, this: &Local<Self>, child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        Err("it reports children, and does not implement `attach`".into())
    }

    /// Prepares to suspend, suspends or resumes. An error refuses.
    fn manage(this: Local<Self>, op: MgmtOp) -> impl Future<Output = Result<(), Status>> + Send {
        async { Ok(()) }
    }

    /// Forgets a child whose driver has gone.
    fn release(&mut self, child_id: u32) {}

    /// Ends the binding to the parent. All children have gone by now.
    fn unbind(this: Local<Self>) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// The last call. After it the driver's channels close, its tasks are dropped, and then it is.
    fn cleanup(this: Local<Self>) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// A device that a driver has found.
///
/// ```
/// use udi_metalangs::agent::Child;
/// let disk = Child::new(0).with("class", "disk").with("removable", true);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Child {
    pub(super) id: u32,
    pub(super) attributes: Vec<Attribute>,
    pub(super) data: Vec<u8>,
    /// What is wrong with the description, to be reported when it is used.
    pub(super) mistake: Option<String>,
}

impl Child {
    const MAX_ATTRIBUTES: usize = 64;
    const MAX_DATA: usize = 4000;

    /// A child with no attributes. The id must be unique under its parent, and the same after a restart.
    pub fn new(id: u32) -> Self {
        Self { id, ..Self::default() }
    }

    /// Adds an attribute: up to 64, within the limits of [`Attribute::new`]. Beyond those, the
    /// driver that reports the child fails.
    pub fn with<'a>(mut self, name: &str, value: impl Into<Value<'a>>) -> Self {
        match Attribute::new(name, value) {
            Ok(attribute) if self.attributes.len() < Self::MAX_ATTRIBUTES => self.attributes.push(attribute),
            Ok(_) => self.mistake = Some("more than 64 attributes".into()),
            Err(error) => {
                self.mistake = Some(format!("bad attribute {:?}: {error}", name.chars().take(40).collect::<String>()))
            }
        }
        self
    }

    /// Sets up to 4,000 bytes that the child's driver gets, and that play no part in matching.
    pub fn with_data(mut self, data: &[u8]) -> Self {
        if data.len() > Self::MAX_DATA {
            self.mistake = Some("more than 4,000 bytes of child data".into());
        } else {
            self.data = data.into();
        }
        self
    }

    /// The parent's name for it.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// The value of an attribute.
    pub fn attribute(&self, name: &str) -> Option<Value<'_>> {
        self.attributes.iter().find(|attribute| attribute.name() == name).map(Attribute::value)
    }

    /// The bytes from [`with_data`](Self::with_data).
    pub fn data(&self) -> &[u8] {
        &self.data
    }

    /// Answers an enumeration. A mistake goes as a refusal, with its text as the data.
    pub(super) fn report(&self, result: EnumerateResult, reply: EnumerateReply) {
        let (result, child_data) =
            self.mistake.as_ref().map_or((result, &self.data[..]), |text| (EnumerateResult::Failed, text.as_bytes()));
        reply.enumerate_ack(
            EnumerateCb { child_id: self.id, child_data, attr_list: &self.attributes, ..EnumerateCb::default() },
            result,
            1,
        );
    }
}

/// What a driver is made from.
#[derive(Debug)]
pub struct Instance {
    pub(super) path: String,
    pub(super) device: Child,
    pub(super) hotplug: Hotplug,
}

impl Instance {
    /// The instance's place in the tree, as in `bus/disk.0/filter.0`.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The device, as its parent described it. A root's has no attributes.
    pub fn device(&self) -> &Child {
        &self.device
    }

    /// A handle for reporting changes and failure. Keep it in the driver, or give it to any thread.
    pub fn hotplug(&self) -> Hotplug {
        self.hotplug.clone()
    }
}
