//! A bus that finds a clock, and a driver that binds to it and asks the time.

use udi_channels::{Local, LooseEnd, metalanguage};
use udi_metalangs::agent::{Agent, Child, Driver, Failure, Placement, Registration, State};

/// What the bus offers its children.
#[metalanguage]
pub trait Clock {
    /// Ticks since the start.
    fn now() -> u64;
}

struct Bus;

impl Driver for Bus {
    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(|| Child::new(0).with("class", "clock"))
    }

    fn attach(&mut self, this: &Local<Self>, _child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        this.serve(child.typed::<ClockServer>()?);
        Ok(())
    }
}

impl ClockHandler for Bus {
    fn now(&mut self) -> u64 {
        1234
    }
}

struct Watch;

impl Driver for Watch {
    async fn bind(_this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        println!("the time is {}", parent.typed::<Clock>()?.now().await?);
        Ok(())
    }
}

fn main() -> Result<(), Failure> {
    let tree = Agent::new()
        .register(Registration::new("bus", |_| Ok(Bus)))
        .register(Registration::new("watch", |_| Ok(Watch)).matches("class", "clock").placement(Placement::Pool))
        .start("bus")?;
    print!("{tree}");
    assert_eq!(tree.snapshot().children[0].state, State::Running);
    Ok(tree.shutdown()?)
}
