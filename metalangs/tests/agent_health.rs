//! The agent with faults that leave a driver alive: broken bindings, hangs, and its own reports.

mod agent_support;

use std::sync::Arc;
use std::time::{Duration, Instant};

use agent_support::{PATIENCE, Trouble, World, eventually, is_running, placements, settle};
use udi_channels::Region;
use udi_metalangs::agent::{Agent, Driver, Hotplug, Placement, Registration, State, Tree};

fn start(world: &Arc<World>, disk: impl FnOnce(Registration) -> Registration) -> Tree {
    let drivers = [world.driver("bus", &["disk"]), disk(world.driver("disk", &["fs"])), world.driver("fs", &[])];
    world.agent(drivers).start("bus").unwrap()
}

fn crash_disk(world: &World) {
    assert!(world.parent_of("fs").crash().wait_timeout(PATIENCE).is_err());
}

#[test]
fn a_binding_that_breaks_is_reported_and_made_again() {
    for placement in placements() {
        let world = Arc::<World>::default();
        let tree = start(&world, |disk| disk.placement(placement));
        world.parent_of("fs").as_ref().close();
        eventually("the child's close is mended", || world.count("fs bound") == 2);
        assert!(world.parent_of("fs").hang_up().wait_timeout(PATIENCE).is_err());
        eventually("the parent's close is mended", || world.count("fs bound") == 3);
        world.parent_of("fs").pid().wait_timeout(PATIENCE).unwrap();
        let faults = world.faults();
        assert_eq!(faults.len(), 2, "{placement:?}: {faults:?}");
        assert!(faults.iter().all(|fault| fault.starts_with("driver bus/disk.0/fs.0: its binding broke")));
        assert!(tree.snapshot().iter().all(|node| node.state == State::Running && node.restarts == 0));
        tree.shutdown().unwrap();
    }
}

#[test]
fn a_binding_that_dies_with_an_extra_region_is_made_again() {
    let world = Arc::<World>::default();
    world.trouble("disk attach 0", Trouble::Delegate);
    let _tree = start(&world, |disk| disk);
    crash_disk(&world);
    eventually("it is bound again", || world.count("fs bound") == 2);
    assert!(world.faults()[0].contains("told to crash"), "{:?}", world.faults());
}

#[test]
fn a_driver_may_be_done_with_its_channel() {
    for trouble in [Trouble::CloseChannel, Trouble::DropChannel] {
        let world = Arc::<World>::default();
        world.trouble("fs bound", trouble);
        let _tree = start(&world, |disk| disk);
        std::thread::sleep(Duration::from_millis(200));
        assert_eq!((world.faults(), world.count("fs bound")), (vec![], 1));
    }
}

#[test]
fn a_driver_that_closes_its_channel_and_lets_go_of_it_is_left_alone() {
    let world = Arc::<World>::default();
    let _tree = start(&world, |disk| disk);
    world.take_parent_of("fs").as_ref().close();
    std::thread::sleep(Duration::from_millis(200));
    assert_eq!((world.faults(), world.count("fs bound")), (vec![], 1));
}

#[test]
fn a_failure_is_heard_in_any_step() {
    for step in ["new", "bind", "cleanup"] {
        let world = Arc::<World>::default();
        world.trouble(&format!("disk {step}"), Trouble::Fail);
        let _ = start(&world, |disk| disk).shutdown();
        assert!(
            matches!(&world.faults()[..], [fault] if fault.contains("told to fail")),
            "{step}: {:?}",
            world.faults()
        );
        assert_eq!(world.count("fs new"), usize::from(step == "cleanup"));
    }
}

/// The driver of an extra region, which is slow to let go of what it has.
struct Queue {
    _hotplug: Hotplug,
    _device: Arc<()>,
}

impl Drop for Queue {
    fn drop(&mut self) {
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn an_extra_region_has_gone_before_its_instance_is_restarted_or_removed() {
    let world = Arc::<World>::default();
    let tree = start(&world, |disk| disk.restarts(1));
    let device = Arc::new(());
    let add_queue = || {
        let hotplug = world.seen("disk").hotplug;
        hotplug
            .supervise(Region::new(Queue { _hotplug: hotplug.clone(), _device: device.clone() }).keep_alive().spawn());
    };
    add_queue();
    crash_disk(&world);
    eventually("it is restarted", || world.count("fs bound") == 2);
    assert_eq!(Arc::strong_count(&device), 1);
    add_queue();
    tree.shutdown().unwrap();
    assert_eq!(Arc::strong_count(&device), 1);
}

#[test]
fn the_regions_of_a_driver_that_cannot_be_made_are_stopped() {
    struct Never;
    impl Driver for Never {}
    let device = Arc::new(());
    let weak = Arc::downgrade(&device);
    let driver = Registration::new("disk", move |instance| {
        let queue = Queue { _hotplug: instance.hotplug(), _device: weak.upgrade().unwrap() };
        instance.hotplug().supervise(Region::new(queue).keep_alive().spawn());
        Err::<Never, _>("it has no second queue".into())
    });
    Agent::new().register(driver).start("disk").unwrap_err();
    eventually("its region has gone", || Arc::strong_count(&device) == 1);
}

#[test]
fn a_driver_reports_its_own_failure() {
    let world = Arc::<World>::default();
    let tree = start(&world, |disk| disk.restarts(1));
    world.seen("disk").hotplug.fail("the controller is on fire");
    eventually("it is restarted", || world.count("fs bound") == 2);
    assert!(matches!(&world.faults()[..], [fault] if fault.ends_with("failed: the controller is on fire")));
    assert_eq!(tree.snapshot().children[0].restarts, 1);
}

#[test]
fn an_extra_region_shares_the_fate_of_its_instance() {
    let world = Arc::<World>::default();
    let _tree = start(&world, |disk| disk.restarts(1));
    let [done, failing, healthy] = [(); 3].map(|()| {
        let region = Region::new(()).keep_alive().spawn();
        let local = region.local().clone();
        world.seen("disk").hotplug.supervise(region);
        local
    });
    done.stop();
    eventually("one has ended in order", || done.is_finished());
    failing.spawn(async { panic!("queue 2 is broken") });
    eventually("the instance is restarted", || world.count("fs bound") == 2);
    eventually("its other region is stopped", || healthy.is_finished());
    assert!(matches!(&world.faults()[..], [fault] if fault.contains("queue 2 is broken")), "{:?}", world.faults());
}

#[test]
fn restarts_back_off_and_do_not_delay_a_shutdown() {
    let world = Arc::<World>::default();
    let tree = start(&world, |disk| disk.restarts(u32::MAX));
    let began = Instant::now();
    for life in 2..=16 {
        crash_disk(&world);
        eventually("the child is bound", || world.count("fs bound") == life);
    }
    assert!(began.elapsed() > Duration::from_millis(500), "it was restarted at once each time");
    crash_disk(&world);
    settle(&tree, |root| root.children[0].restarts == 16);
    tree.shutdown().unwrap();
    assert_eq!(world.count("fs drop"), 1);
}

#[test]
fn a_driver_that_runs_well_in_between_never_reaches_its_limit() {
    let world = Arc::<World>::default();
    let period = Duration::from_millis(20);
    let tree = start(&world, |disk| disk.restarts(1).restart_decay(period));
    for life in 2..=5 {
        settle(&tree, |root| is_running(root, "disk"));
        std::thread::sleep(2 * period);
        crash_disk(&world);
        eventually("the child is bound", || world.count("fs bound") == life);
    }
    assert_eq!(tree.snapshot().children[0].restarts, 4);
}

#[test]
fn a_heartbeat_finds_a_thread_that_is_stuck() {
    let world = Arc::<World>::default();
    let _tree = start(&world, |disk| disk.placement(Placement::Thread).restarts(1).heartbeat(Duration::from_secs(1)));
    world.trouble("disk pid", Trouble::Block);
    let gate = world.gate.lock().unwrap();
    let stuck = world.parent_of("fs");
    let calls = world.count("disk pid");
    let caller = std::thread::spawn(move || stuck.pid().wait_timeout(PATIENCE));
    eventually("it is stuck", || world.count("disk pid") > calls);
    world.calm();
    eventually("it is restarted", || world.count("fs bound") == 2);
    assert_eq!(world.faults(), ["driver bus/disk.0: hangs: it gave no sign of life within 1s"]);
    drop(gate);
    let _ = caller.join().unwrap();
}
