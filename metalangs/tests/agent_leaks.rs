//! Nothing is left after a shutdown. The counts are the whole process's, so there is one test.
#![cfg(target_os = "linux")]

mod agent_support;

use std::sync::Arc;

use agent_support::{World, device, eventually, is_running, placements, settle};
use udi_channels::Pool;
use udi_metalangs::agent::Placement;

fn threads_and_descriptors() -> [usize; 2] {
    ["/proc/self/task", "/proc/self/fd"].map(|list| std::fs::read_dir(list).unwrap().count())
}

fn children() -> String {
    let list = |task: std::fs::DirEntry| std::fs::read_to_string(task.path().join("children")).unwrap_or_default();
    std::fs::read_dir("/proc/self/task").unwrap().flatten().map(list).collect()
}

/// Plugs and unplugs two drivers, in each place by turns, while all drivers call their parents.
fn cycle(cycles: usize) {
    let pool = Pool::builder(8, 64).shared().build().unwrap();
    let world = World::with_traffic(pool.clone());
    let disks = placements().into_iter().map(|place| world.driver(&format!("{place:?}"), &["fs"]).placement(place));
    let others = [world.driver("bus", &["clock"]), world.driver("clock", &[]), world.driver("fs", &[])];
    let tree = world.agent(disks.chain(others)).start("bus").unwrap();
    let (bus, mut channels) = (world.seen("bus").hotplug, Vec::new());
    for placement in placements().into_iter().cycle().take(cycles) {
        let name = format!("{placement:?}");
        bus.add(device(1, &name));
        settle(&tree, |root| is_running(root, "fs"));
        let monitor = world.parent_of("fs").as_ref().monitor();
        eventually("there is traffic", || monitor.stats().unwrap().received > 2);
        channels.push(monitor);
        channels.extend((placement != Placement::Process).then(|| world.parent_of(&name).as_ref().monitor()));
        bus.remove(1);
        settle(&tree, |root| root.children.len() == 1);
    }
    tree.shutdown().unwrap();
    assert_eq!((world.faults(), world.count("fs drop")), (vec![], cycles));
    assert_eq!(children(), "");
    drop(Arc::into_inner(world).expect("a driver or the agent is left"));
    eventually("every channel is gone", || channels.iter().all(|monitor| monitor.stats().is_none()));
    eventually("every buffer is back", || pool.available() == pool.count());
}

#[test]
fn nothing_is_left_after_a_thousand_plugs_under_traffic() {
    let [threads, _] = threads_and_descriptors();
    // The background reactor keeps its two descriptors for the life of the process.
    cycle(4);
    eventually("every thread has ended", || threads_and_descriptors()[0] == threads);
    let before = threads_and_descriptors();
    cycle(1000);
    eventually("every thread and descriptor is gone", || threads_and_descriptors() == before);
}
