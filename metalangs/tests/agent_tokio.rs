//! Drivers that use tokio, wherever the agent puts them.

mod agent_support;

use std::sync::Arc;
use std::time::Duration;

use agent_support::{World, is_running, placements, settle};
use udi_channels::{Local, LooseEnd};
use udi_metalangs::agent::{Driver, Failure, Registration};

struct OnTokio;

impl Driver for OnTokio {
    async fn bind(_: Local<Self>, _parent: LooseEnd) -> Result<(), Failure> {
        tokio::time::sleep(Duration::from_millis(1)).await;
        tokio::spawn(async {}).await.map_err(|error| error.to_string().into())
    }
}

#[test]
fn drivers_are_in_the_context_of_the_runtime_that_started_their_agent() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _context = runtime.enter();
    for placement in placements() {
        let world = Arc::<World>::default();
        let disk = Registration::new("disk", |_| Ok(OnTokio)).matches("class", "disk").placement(placement);
        let tree = world.agent([world.driver("bus", &["disk"]), disk]).start("bus").unwrap();
        settle(&tree, |root| is_running(root, "disk"));
        assert_eq!(world.faults(), [""; 0], "{placement:?}");
        tree.shutdown().unwrap();
    }
}
