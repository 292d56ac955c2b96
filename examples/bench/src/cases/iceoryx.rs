//! iceoryx2 between two processes: loaned samples, no overflow, and a receiver that polls.

use std::fmt::Debug;
use std::hint::spin_loop;
use std::io::{BufRead, BufReader};
use std::mem::MaybeUninit;
use std::process::Stdio;

use iceoryx2::prelude::{
    BackpressureStrategy, LogLevel, Node, NodeBuilder, ServiceName, ZeroCopySend, ipc, set_log_level,
};
use iceoryx2::service::port_factory::{publish_subscribe, request_response};

use crate::harness::{child, time_each, total};
use crate::protocol::{BLOCK, RING, Words, answer, check, sum_of_bytes, sum_of_words, sum_words, words};

const CALLS: u64 = 1 << 15;
type Block = [u64; BLOCK / 8];

fn node() -> Node<ipc::Service> {
    set_log_level(LogLevel::Error);
    NodeBuilder::new().create().unwrap()
}

fn topic<T: Debug + ZeroCopySend>(
    node: &Node<ipc::Service>,
    name: &str,
) -> publish_subscribe::PortFactory<ipc::Service, T, ()> {
    let builder = node.service_builder(&ServiceName::new(name).unwrap()).publish_subscribe::<T>();
    let builder = builder.max_publishers(1).max_subscribers(1).history_size(0).enable_safe_overflow(false);
    builder.subscriber_max_buffer_size(RING / size_of::<T>()).open_or_create().unwrap()
}

fn service(node: &Node<ipc::Service>, name: &str) -> request_response::PortFactory<ipc::Service, Words, (), Words, ()> {
    let builder = node.service_builder(&ServiceName::new(name).unwrap()).request_response::<Words, Words>();
    builder.max_clients(1).max_servers(1).open_or_create().unwrap()
}

#[inline(always)]
fn poll<T, E: Debug>(mut receive: impl FnMut() -> Result<Option<T>, E>) -> T {
    loop {
        match receive().unwrap() {
            Some(received) => return received,
            None => spin_loop(),
        }
    }
}

/// The server prints a line when it is ready, and its sum when it is done. `run` gives the time,
/// and what must live until then.
fn with_server<K>(role: &str, expected: u64, run: impl FnOnce(&Node<ipc::Service>, &str) -> (f64, K)) -> f64 {
    let (name, node) = (format!("udi-bench/{role}/{}", std::process::id()), node());
    let mut server = child(role, &name).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines();
    lines.next().unwrap().unwrap();
    let (time, _port) = run(&node, &name);
    assert_eq!(lines.next().unwrap().unwrap(), expected.to_string());
    server.wait().unwrap();
    time
}

/// A sample reaches nobody if the buffer fills before the subscriber has first looked at it, so
/// then it is sent again.
fn publish<T: Debug + ZeroCopySend + 'static>(
    role: &str,
    expected: u64,
    write: impl Fn(&mut MaybeUninit<T>, u64) -> &mut T,
) -> f64 {
    with_server(role, expected, |node, name| {
        let builder = topic::<T>(node, name);
        let publisher = builder
            .publisher_builder()
            .backpressure_strategy(BackpressureStrategy::RetryUntilDelivered)
            .create()
            .unwrap();
        let attempt = |number| {
            let mut sample = publisher.loan_uninit().unwrap();
            write(sample.payload_mut(), number);
            #[allow(unsafe_code)]
            // SAFETY: both callers' `write` fill the whole payload, in place.
            unsafe { sample.assume_init() }.send().unwrap()
        };
        let send = |number| while attempt(number) == 0 {};
        (time_each(CALLS, send), publisher)
    })
}

pub(super) fn stream_64() -> f64 {
    publish("words", sum_of_words(total(CALLS)), |place, number| place.write(words(number)))
}

pub(super) fn stream_4k() -> f64 {
    publish::<Block>("blocks", sum_of_bytes(total(CALLS), |_| BLOCK), |place, number| place.write([number; BLOCK / 8]))
}

pub(super) fn round_trip() -> f64 {
    with_server("echo", 0, |node, name| {
        let client = service(node, name).client_builder().create().unwrap();
        let call = |number| {
            let pending = client.loan_uninit().unwrap().write_payload(words(number)).send().unwrap();
            check(number, &poll(|| pending.receive()));
        };
        (time_each(CALLS, call), client)
    })
}

fn subscribe<T: Debug + ZeroCopySend + 'static>(node: &Node<ipc::Service>, name: &str, sum: impl Fn(&T) -> u64) {
    let subscriber = topic::<T>(node, name).subscriber_builder().create().unwrap();
    println!("ready");
    println!("{}", (0..total(CALLS)).map(|_| sum(&poll(|| subscriber.receive()))).sum::<u64>());
}

pub(super) fn serve(role: &str, name: &str) {
    let node = node();
    match role {
        "words" => subscribe(&node, name, sum_words),
        "blocks" => subscribe(&node, name, |block: &Block| block.iter().sum()),
        _ => {
            let server = service(&node, name).server_builder().create().unwrap();
            println!("ready");
            for _ in 0..total(CALLS) {
                let request = poll(|| server.receive());
                request.loan_uninit().unwrap().write_payload(answer(&request)).send().unwrap();
            }
            println!("0");
        }
    }
}
