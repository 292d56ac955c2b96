//! Many clients call one server under ordinary limits, while some are killed, stopped and resumed.
//!
//! `UDI_SOAK_SECONDS` and `UDI_SOAK_CLIENTS` make it the long run. With `--nocapture` it prints its figures.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{ChildStdout, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::future::join_all;
use rustix::process::Signal;
use udi_channels::runtime::{block_on, timeout};
use udi_channels::{End, Pool};

use crate::depot::{Actor, Depot, Trust, Usage, as_ordinary_user, connect_all, inverted, pattern};
use crate::{LONG, Random, Scratch, rerun};

const PROCESSES: u64 = 8;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Makes one call of some kind, and checks its answer.
async fn call(client: &End<Depot>, random: &mut Random, pool: Option<&Pool>) {
    let seed = random.below(251);
    let invert = async |end: &End<Depot>, len: u64| {
        let len = len as usize;
        assert!(end.invert(pattern(len, seed), 0).await.unwrap() == inverted(len, seed));
    };
    match random.below(1000) {
        0 => invert(client, 5 << 20).await,
        1..20 => invert(client, random.below(1 << 20)).await,
        20..120 => {
            let spawned = client.channel().spawn::<Depot>(0).unwrap();
            client.open(0).await.unwrap();
            invert(&spawned, random.below(20_000)).await;
        }
        120..220 => drop(join_all([100, 8192, 8192, 70_000, 3].map(|len| invert(client, len))).await),
        220..320 if let Some(pool) = pool => {
            let mut buf = pool.take(4096).await.unwrap();
            buf.copy_from_slice(&pattern(4096, seed));
            assert!(client.invert(buf, 0).await.unwrap() == inverted(4096, seed));
        }
        220..600 => invert(client, random.below(10_000)).await,
        _ => {
            let bytes = vec![0; random.below(30_000) as usize];
            assert_eq!(client.length(&bytes).await.unwrap(), bytes.len() as u64);
        }
    }
}

/// Calls until a byte comes on standard input, and then keeps its connections until that closes.
#[test]
#[ignore = "the entry point of the clients' processes"]
fn clients() {
    static IS_OVER: AtomicBool = AtomicBool::new(false);
    let Some(path) = std::env::var_os("TEST_PATH") else { return };
    std::thread::spawn(|| {
        let _ = std::io::stdin().read(&mut [0]);
        IS_OVER.store(true, Relaxed);
        crate::depot::exit_with_the_test();
    });
    let seed = setting("TEST_SEED", 0);
    let clients = connect_all(path.as_ref(), setting("TEST_CLIENTS", 0) as usize);
    let pool = (setting("TEST_POOL", 0) == 1).then(|| Pool::builder(16, 4096).shared().build().unwrap());
    let work = async |(client, number): (&End<Depot>, u64)| {
        let mut random = Random(seed << 32 | number);
        let mut calls = 0u64;
        while calls < 10 || !IS_OVER.load(Relaxed) {
            timeout(2 * LONG, call(client, &mut random, pool.as_ref())).await.unwrap();
            calls += 1;
        }
        calls
    };
    println!("connected 0");
    let all = join_all(clients.iter().zip(1..).map(work));
    let calls = if seed.is_multiple_of(2) { block_on(all) } else { futures::executor::block_on(all) };
    println!("answered {}", calls.iter().sum::<u64>());
    std::thread::sleep(10 * LONG);
}

struct Clients {
    actor: Actor,
    said: BufReader<ChildStdout>,
}

impl Clients {
    fn start(path: &Path, count: u64, seed: u64, has_pool: bool) -> Self {
        let mut command = rerun("soak::clients");
        command.env("TEST_PATH", path).env("TEST_CLIENTS", count.to_string()).env("TEST_SEED", seed.to_string());
        command.env("TEST_POOL", u8::from(has_pool).to_string()).stdout(Stdio::piped());
        let mut actor = Actor::start(command);
        Self { said: BufReader::new(actor.0.stdout.take().unwrap()), actor }
    }

    /// The number after `word`, once the process has said that.
    fn hear(&mut self, word: &str) -> u64 {
        let number = |line: String| line.split_once(word)?.1.trim().parse().ok();
        (&mut self.said).lines().map(Result::unwrap).find_map(number).expect("a healthy client has failed")
    }
}

#[track_caller]
fn settles(server: &Actor, control: &End<Depot>, holds: impl Fn(Usage) -> bool) -> Usage {
    let start = Instant::now();
    while !control.trim().wait().is_ok_and(|_| holds(server.usage())) {
        assert!(start.elapsed() < LONG, "the server stays at {:?}", server.usage());
        std::thread::sleep(Duration::from_millis(50));
    }
    server.usage()
}

fn soak(trust: Trust, has_pools: bool) {
    let count = setting("UDI_SOAK_CLIENTS", 200);
    let length = Duration::from_secs(setting("UDI_SOAK_SECONDS", 2));
    let Scratch(path) = &Scratch::new("soak");
    let server = Actor::server(path, trust);
    let control = connect_all(path, 1).remove(0);
    let before = settles(&server, &control, |now| now.mappings == 1);
    let heap_before = control.trim().wait().unwrap();

    let mut seeds = 1..;
    let mut start_clients = || Clients::start(path, count / PROCESSES, seeds.next().unwrap(), has_pools);
    let start = Instant::now();
    let mut processes = Vec::from_iter((0..PROCESSES).map(|_| start_clients()));
    processes.iter_mut().for_each(|clients| _ = clients.hear("connected"));
    let connecting = start.elapsed();

    let mut random = Random(7);
    let (mut kills, mut stops) = (0, 0);
    while start.elapsed() < connecting + length || kills < 3 || stops < 3 {
        // The first two processes are left in peace, and the next three are only ever stopped.
        let stopped = 2 + random.below(PROCESSES - 2) as usize;
        processes[stopped].actor.signal(Signal::STOP);
        std::thread::sleep(Duration::from_millis(random.below(300)));
        let victim = 5 + random.below(PROCESSES - 5) as usize;
        if random.below(2) == 0 {
            assert!(processes[victim].actor.0.try_wait().unwrap().is_none(), "a client failed before it was killed");
            processes[victim].actor.signal(Signal::KILL);
            processes[victim] = start_clients();
            kills += 1;
        }
        processes[stopped].actor.signal(Signal::CONT);
        stops += 1;
    }

    for clients in &mut processes {
        std::io::Write::write_all(clients.actor.0.stdin.as_mut().unwrap(), b"!").unwrap();
    }
    let answered: u64 = processes.iter_mut().map(|clients| clients.hear("answered")).sum();
    // The server has touched every page of a connection that has any memory.
    let kib_each = |now: Usage| (now.shared_kib + now.private_kib).saturating_sub(before.private_kib) / count;
    // A pool that is borrowed takes its memfd and a pipe.
    let descriptors_each = if has_pools { 6 } else { 4 };
    let warm = settles(&server, &control, |now| {
        now.descriptors <= before.descriptors + descriptors_each * count as usize && kib_each(now) <= 512
    });
    drop(processes);
    // Its region's thread keeps a reactor, which has two descriptors.
    let after = settles(&server, &control, |now| now.descriptors <= before.descriptors + 2 && now.mappings == 1);
    eprintln!(
        "{trust:?}, pools {has_pools}: {count} clients connected in {connecting:?}; {kills} kills, {stops} stops"
    );
    eprintln!("  {answered} answers checked by the survivors; {} KiB for each connection", kib_each(warm));
    eprintln!("  before {before:?}\n  warm   {warm:?}\n  after  {after:?}");
    let heap_after = control.trim().wait().unwrap();
    eprintln!("  heap in use: {heap_before} KiB before, {heap_after} KiB after");
    // The one connection that is left has up to 130 KiB. Each thread keeps some spare packets, and
    // tables keep the size that they grew to.
    assert!(after.shared_kib <= 130 && heap_after <= heap_before + 1024 + count);
}

/// The usual limit, and as much again for each further 200 clients.
fn descriptors() -> u64 {
    1024 * setting("UDI_SOAK_CLIENTS", 200).div_ceil(200)
}

#[test]
fn with_plain_buffers() {
    as_ordinary_user(descriptors(), || soak(Trust::Trusted, false));
}

#[test]
fn with_shared_pools_too() {
    as_ordinary_user(descriptors(), || soak(Trust::Trusted, true));
}

#[test]
fn with_clients_that_are_not_trusted() {
    as_ordinary_user(descriptors(), || soak(Trust::Untrusted, true));
}
