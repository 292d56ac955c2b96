//! The agent with drivers that fail, hang or die.

mod agent_support;

use std::sync::Arc;
use std::time::Duration;

use agent_support::{PATIENCE, Trouble, World, device, eventually, is_running, placements, settle};
use udi_metalangs::agent::{Agent, Fault, Placement, State, Tree};

/// Long enough for a driver that does answer, on a busy machine.
const LIMIT: Duration = Duration::from_secs(1);

/// A bus with a disk that is to fail, and a clock that is not.
fn agent(world: &Arc<World>, placement: Placement, restarts: u32) -> Agent {
    let disk = world.driver("disk", &["fs", "other"]).placement(placement).restarts(restarts);
    world.agent([world.driver("bus", &["disk", "clock"]), disk, world.driver("fs", &[]), world.driver("clock", &[])])
}

/// The disk's fault, once it is clear that nothing else has suffered.
#[track_caller]
fn disk_fault(world: &World, tree: &Tree) -> Fault {
    settle(tree, |root| matches!(root.children[0].state, State::Failed(_)));
    let root = tree.snapshot();
    let State::Failed(fault) = root.children[0].state.clone() else { unreachable!() };
    assert_eq!(world.faults().last(), Some(&fault.to_string()));
    assert!(fault.path == "bus/disk.0" && root.children[0].children.is_empty(), "{tree}");
    assert!(is_running(&root, "bus") && is_running(&root, "clock"), "{tree}");
    world.parent_of("clock").pid().wait_timeout(PATIENCE).unwrap();
    fault
}

/// Starts the tree with the disk in each place, and checks the cause of its failure.
fn fails_everywhere(step: &str, trouble: Trouble, words: &[&str]) {
    for placement in placements() {
        let world = Arc::<World>::default();
        world.trouble(step, trouble);
        let limit = if let Trouble::Hang = trouble { LIMIT } else { PATIENCE };
        let tree = agent(&world, placement, 0).timeout(limit).start("bus").unwrap();
        let fault = disk_fault(&world, &tree);
        assert!(words.iter().all(|word| fault.cause.contains(word)), "{placement:?}: {fault}");
        tree.shutdown().unwrap();
    }
}

#[test]
fn a_driver_that_cannot_be_made_is_named() {
    fails_everywhere("disk new", Trouble::Refuse, &["to start", "told to refuse"]);
}

#[test]
fn a_driver_that_panics_while_it_is_made_is_named() {
    fails_everywhere("disk new", Trouble::Panic, &["to start", "told to panic"]);
}

#[test]
fn a_driver_that_fails_to_bind_is_named() {
    fails_everywhere("disk bind", Trouble::Refuse, &["failed to bind", "BUSY"]);
}

#[test]
fn a_driver_that_panics_in_its_bind_is_named() {
    fails_everywhere("disk bind", Trouble::Panic, &["failed to bind", "panicked"]);
}

#[test]
fn a_child_that_its_parent_turns_away_is_named() {
    fails_everywhere("bus attach 0", Trouble::Refuse, &["its parent did not attach it", "told to refuse"]);
}

#[test]
fn a_driver_that_never_answers_is_named() {
    fails_everywhere("disk bind", Trouble::Hang, &["no answer within 1s to bind"]);
}

#[test]
fn a_driver_that_dies_in_mid_enumeration_is_named() {
    fails_everywhere("disk enumerate 1", Trouble::Panic, &["failed to enumerate", "panicked"]);
}

#[test]
fn a_driver_that_holds_its_thread_holds_up_nothing_else() {
    let world = Arc::<World>::default();
    world.trouble("disk enumerate 1", Trouble::Block);
    let gate = world.gate.lock().unwrap();
    let tree = agent(&world, Placement::Thread, 0).timeout(LIMIT).start("bus").unwrap();
    assert!(disk_fault(&world, &tree).cause.contains("no answer within 1s to enumerate"));
    tree.shutdown().unwrap();
    drop(gate);
    eventually("it ends once it is free", || world.count("disk drop") == 1);
}

#[test]
fn a_root_that_fails_is_the_error_of_start() {
    let world = Arc::<World>::default();
    let twice = world.reporting("bus", vec![device(1, "a"), device(1, "b")]);
    let fault = world.agent([twice]).start("bus").unwrap_err();
    assert!(fault.path == "bus" && fault.cause.contains("twice"), "{fault}");
}

#[test]
fn a_driver_that_is_its_own_child_is_stopped() {
    let world = Arc::<World>::default();
    let tree = world.agent([world.driver("loop", &["loop"]).placement(Placement::Parent)]).start("loop").unwrap();
    assert_eq!(tree.snapshot().iter().count(), 33);
    assert!(world.faults()[0].contains("32 deep"));
}

#[test]
fn a_dead_driver_is_restarted_up_to_its_limit_and_its_children_rebound() {
    for placement in placements() {
        let world = Arc::<World>::default();
        let tree = agent(&world, placement, 3).start("bus").unwrap();
        for life in 1..=4 {
            eventually("the child is bound", || world.count("fs bound") == life);
            assert_eq!(tree.snapshot().children[0].restarts as usize, life - 1);
            assert!(world.parent_of("fs").crash().wait_timeout(PATIENCE).is_err());
        }
        let fault = disk_fault(&world, &tree);
        assert!(fault.cause.contains("told to crash"), "{placement:?}: {fault}");
        assert_eq!((world.faults().len(), world.count("fs new"), world.count("fs cleanup")), (4, 1, 1));
        tree.shutdown().unwrap();
    }
}

#[test]
fn a_child_is_not_blamed_for_a_parent_that_dies_as_it_binds() {
    let world = Arc::<World>::default();
    world.trouble("disk attach 0", Trouble::Panic);
    let tree = agent(&world, Placement::Thread, 2).start("bus").unwrap();
    disk_fault(&world, &tree);
    assert!(world.faults().iter().all(|fault| fault.starts_with("driver bus/disk.0: ")), "{:?}", world.faults());
    assert_eq!(world.count("fs new"), 1);
}

#[test]
fn a_driver_that_dies_while_suspended_comes_back_suspended() {
    let world = Arc::<World>::default();
    let tree = agent(&world, Placement::Thread, 1).start("bus").unwrap();
    tree.suspend().unwrap();
    assert!(world.parent_of("fs").crash().wait_timeout(PATIENCE).is_err());
    settle(&tree, |root| root.children[0].restarts == 1 && root.children[0].state == State::Suspended);
    tree.resume().unwrap();
    assert_eq!((world.count("disk Suspend"), world.count("fs bound")), (2, 2));
    assert!(is_running(&tree.snapshot(), "fs"));
}

#[test]
fn endless_restarts_do_not_put_off_a_shutdown() {
    let world = Arc::<World>::default();
    let tree = agent(&world, Placement::Thread, u32::MAX).start("bus").unwrap();
    world.trouble("disk bind", Trouble::Refuse);
    assert!(world.parent_of("fs").crash().wait_timeout(PATIENCE).is_err());
    settle(&tree, |root| root.children[0].restarts > 3);
    tree.shutdown().unwrap();
    assert_eq!((world.count("fs drop"), world.count("disk drop")), (1, world.count("disk new")));
}

#[test]
fn a_driver_that_fails_at_shutdown_does_not_stop_it() {
    for (step, trouble) in [("disk unbind", Trouble::Hang), ("disk cleanup", Trouble::Panic)] {
        let world = Arc::<World>::default();
        let tree = agent(&world, Placement::Thread, 5).timeout(LIMIT).start("bus").unwrap();
        world.trouble(step, trouble);
        assert_eq!(tree.shutdown().unwrap_err().path, "bus/disk.0");
        assert_eq!((world.count("bus cleanup"), world.count("disk new")), (1, 1));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_child_command_that_serves_no_driver_is_named() {
    for program in ["true", "/no/such/program"] {
        let world = Arc::<World>::default();
        let agent = agent(&world, Placement::Process, 0).child_command(move || std::process::Command::new(program));
        let tree = agent.start("bus").unwrap();
        assert!(disk_fault(&world, &tree).cause.starts_with("failed to start"));
    }
}
