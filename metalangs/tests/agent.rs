//! The agent with drivers that behave: matching, placement, order, hot plug and reports.

mod agent_support;

use std::sync::Arc;

use agent_support::{PATIENCE, Trouble, World, device, eventually, is_running, placements, settle};
use udi_metalangs::agent::{Node, Placement, State, Tree};

fn chain(world: &Arc<World>) -> Tree {
    let drivers = [world.driver("bus", &["disk"]), world.driver("disk", &["fs"]), world.driver("fs", &[])];
    world.agent(drivers).start("bus").unwrap()
}

fn paths(root: &Node) -> Vec<&str> {
    root.iter().map(|node| &*node.path).collect()
}

#[test]
fn the_driver_that_matches_most_wins_and_then_the_first() {
    let world = Arc::<World>::default();
    let disk = |id| device(id, "disk");
    let children = vec![disk(0), disk(1).with("vendor", 7u32), disk(2).with("vendor", "7"), device(3, "mouse")];
    let drivers = [
        world.reporting("bus", children),
        world.driver("disk", &[]),
        world.reporting("second", vec![]).matches("class", "disk"),
        world.reporting("special", vec![]).matches("class", "disk").matches("vendor", 7u32),
    ];
    let root = world.agent(drivers).start("bus").unwrap().snapshot();
    assert_eq!(paths(&root), ["bus", "bus/disk.0", "bus/special.1", "bus/disk.2", "bus/?.3"]);
    assert_eq!(root.children[3].state, State::NoDriver);
}

#[test]
fn a_bad_registration_is_named() {
    let world = Arc::<World>::default();
    let fault = |driver, root| world.agent([world.driver("bus", &[]), driver]).start(root).unwrap_err().to_string();
    assert_eq!(fault(world.driver("bus", &[]), "bus"), "driver bus: it is registered twice");
    assert_eq!(fault(world.driver("disk", &[]), "tape"), "driver tape: it is not registered");
    assert!(fault(world.driver("a/b", &[]), "bus").starts_with("driver a/b: a driver's name takes"));
    assert!(fault(world.driver("disk", &[]).matches(&"n".repeat(99), 1u32), "bus").contains("disk: bad attribute"));
}

#[test]
fn every_placement_binds_under_every_other() {
    for (upper, lower) in placements().into_iter().flat_map(|upper| placements().into_iter().map(move |p| (upper, p))) {
        let world = Arc::<World>::default();
        let (bus, disk) = (world.driver("bus", &["disk"]), world.driver("disk", &["fs"]));
        let drivers = [bus.placement(upper), disk.placement(lower), world.driver("fs", &[])];
        let tree = world.agent(drivers).start("bus").unwrap();
        let root = tree.snapshot();
        assert!(root.iter().filter(|node| node.state == State::Running).count() == 3, "{upper:?} {lower:?}\n{tree}");
        let (bus_pid, disk_pid) = (root.pid, root.children[0].pid);
        assert_eq!(world.parent_of("fs").pid().wait_timeout(PATIENCE).unwrap(), disk_pid.unwrap_or(std::process::id()));
        assert_eq!(disk_pid.is_some(), format!("{lower:?}") == "Process");
        if bus_pid.or(disk_pid).is_none() && upper != Placement::Pool {
            assert_eq!(world.seen("bus").thread == world.seen("disk").thread, lower == Placement::Parent);
        }
        tree.suspend().and(tree.resume()).and(tree.shutdown()).unwrap();
        assert_eq!(world.faults(), [""; 0]);
    }
}

#[test]
fn drivers_start_from_the_root_and_end_toward_it() {
    let world = Arc::default();
    let tree = chain(&world);
    assert_eq!(
        world.steps().join(", "),
        "bus new, bus usage, bus enumerate 0, disk new, disk usage, bus attach 0, disk bind, disk bound, \
         disk enumerate 0, fs new, fs usage, disk attach 0, fs bind, fs bound"
    );
    tree.shutdown().unwrap();
    assert_eq!(
        world.steps().join(", "),
        "fs unbind, fs cleanup, fs drop, disk release 0, disk unbind, disk cleanup, disk drop, \
         bus release 0, bus cleanup, bus drop"
    );
}

#[test]
fn children_suspend_first_and_resume_last() {
    let world = Arc::default();
    let tree = chain(&world);
    world.steps();
    tree.suspend().unwrap();
    assert!(tree.snapshot().iter().all(|node| node.state == State::Suspended));
    tree.resume().unwrap();
    assert!(tree.snapshot().iter().all(|node| node.state == State::Running));
    assert_eq!(
        world.steps().join(", "),
        "fs PrepareToSuspend, disk PrepareToSuspend, bus PrepareToSuspend, fs Suspend, disk Suspend, bus Suspend, \
         bus Resume, disk Resume, fs Resume"
    );
}

#[test]
fn a_refused_suspend_leaves_everything_running() {
    for op in ["PrepareToSuspend", "Suspend"] {
        let world = Arc::default();
        let tree = chain(&world);
        world.trouble(&format!("disk {op}"), Trouble::Refuse);
        let fault = tree.suspend().unwrap_err();
        assert!(fault.path == "bus/disk.0" && fault.cause.starts_with(&format!("refused {op}")), "{fault}");
        assert!(tree.snapshot().iter().all(|node| node.state == State::Running));
        assert_eq!((world.count("bus Suspend"), world.count("fs Resume")), (0, 1));
    }
}

#[test]
fn a_driver_that_refuses_to_resume_stays_suspended() {
    let world = Arc::default();
    let tree = chain(&world);
    tree.suspend().unwrap();
    world.trouble("fs Resume", Trouble::Refuse);
    assert_eq!(tree.resume().unwrap_err().path, "bus/disk.0/fs.0");
    let states: Vec<_> = tree.snapshot().iter().map(|node| node.state.clone()).collect();
    assert_eq!(states, [State::Running, State::Running, State::Suspended]);
    world.calm();
    tree.resume().unwrap();
    assert!(is_running(&tree.snapshot(), "fs"));
}

#[test]
fn a_device_that_comes_during_a_suspend_is_suspended() {
    let world = Arc::<World>::default();
    let drivers = [world.driver("bus", &[]), world.driver("disk", &["fs"]), world.driver("fs", &[])];
    let tree = world.agent(drivers).start("bus").unwrap();
    tree.suspend().unwrap();
    world.seen("bus").hotplug.add(device(1, "disk"));
    settle(&tree, |root| root.iter().filter(|node| node.state == State::Suspended).count() == 3);
    tree.resume().unwrap();
    assert!(tree.snapshot().iter().all(|node| node.state == State::Running));
}

#[test]
fn devices_come_go_and_are_replaced() {
    let world = Arc::default();
    let tree = chain(&world);
    let bus = world.seen("bus").hotplug;
    bus.add(device(5, "fs"));
    settle(&tree, |root| root.children.len() == 2 && root.children[1].state == State::Running);
    world.steps();
    bus.remove(99);
    bus.remove(0);
    bus.add(device(5, "disk"));
    settle(&tree, |root| paths(root) == ["bus", "bus/disk.5", "bus/disk.5/fs.0"] && is_running(root, "fs"));
    let steps = world.steps().join(", ");
    assert!(
        steps.contains("disk drop, bus release 0, fs unbind, fs cleanup, fs drop, bus release 5, disk new"),
        "{steps}"
    );
}

#[test]
fn the_parent_releases_a_child_that_removes_itself() {
    let world = Arc::default();
    let tree = chain(&world);
    world.seen("disk").hotplug.remove_self();
    settle(&tree, |root| root.children.is_empty());
    eventually("the bus forgets the disk", || world.count("bus release 0") == 1);
    world.seen("bus").hotplug.add(device(0, "fs"));
    settle(&tree, |root| is_running(root, "fs"));
    assert_eq!((world.count("disk cleanup"), world.count("bus release 0")), (1, 1));
}

#[test]
fn reports_show_counters_and_survive_hostile_names() {
    let (world, name) = (Arc::<World>::default(), "a\"]\n-->x|<b>\u{1b}[2J`#1;\u{2028}\u{202e}");
    let tree = world.agent([world.driver("bus", &[name, "none"]), world.driver(name, &[])]).start("bus").unwrap();
    for _ in 0..6 {
        world.parent_of(name).pid().wait_timeout(PATIENCE).unwrap();
    }
    eventually("the last answer is counted", || tree.to_string().contains("[parent 7 sent, 7 received]"));
    let (text, mermaid) = (tree.to_string(), tree.snapshot().to_mermaid());
    assert_eq!(text.lines().count(), 3, "{text}");
    assert!(text.ends_with("└─ ?.1: no driver\n") && !text.contains(['\u{1b}', '\u{2028}', '\u{202e}']), "{text}");

    // With the quoted text taken out, only the structure is left.
    let outside: String = mermaid.split('"').step_by(2).collect();
    assert_eq!(outside, "flowchart TD\n    n0[]\n    n1[]\n    n0 ---|| n1\n    n2[]\n    n0 -.- n2\n");
    let inside = mermaid.split('"').skip(1).step_by(2).collect::<String>().replace("<br>", " ");
    assert!(
        inside.contains("parent 7 sent, 7 received") && !inside.contains(['<', '>', '|', '`', ']', '\n']),
        "{inside}"
    );
}
