//! A Rust client against `c-peer/provider.c`, which knows only `docs/format.md` and the generated headers.
//!
//! The provider is built for the host. With `UDI_FOREIGN=1` it is also built for powerpc and s390x and run under
//! qemu, and a missing tool is a failure.

#![cfg(target_os = "linux")]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use std::{fs, thread};

use futures::{StreamExt, stream};
use udi_channels::network::Options;
use udi_channels::runtime::{block_on, timeout};
use udi_channels::{Abi, Buf, CallError, End, Error, OpsVector, Status, c_header};
use udi_metalangs::gio::{self, BindCb, XferCb};
use udi_metalangs::management::{
    self, Attribute, EnumerateCb, EnumerateLevel, EnumerateResult, Filter, MgmtCb, MgmtOp, ResourceLevel, UsageCb,
    Value,
};
use udi_metalangs::scsi;

const DISK_SIZE: u64 = 8 << 20;
const PATIENCE: Duration = Duration::from_secs(60);

struct Machine {
    abi: Abi,
    program: PathBuf,
    emulator: Option<&'static str>,
}

static MACHINES: LazyLock<Vec<Machine>> = LazyLock::new(|| {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("c-peer");
    fs::create_dir_all(&dir).unwrap();
    for meta in [gio::Client::meta_info(), management::Agent::meta_info()] {
        fs::write(dir.join(format!("{}.h", meta.name)), c_header(meta)).unwrap();
    }
    let mut targets = vec![(Abi::HOST, "cc", None)];
    if std::env::var_os("UDI_FOREIGN").is_some() {
        targets.push((Abi::POWERPC, "powerpc-linux-gnu-gcc", Some("qemu-ppc")));
        targets.push((Abi::S390X, "s390x-linux-gnu-gcc", Some("qemu-s390x")));
    }
    let build = |(abi, compiler, emulator): (Abi, &str, Option<&'static str>)| {
        let program = dir.join(format!("provider-{compiler}"));
        let mut command = Command::new(compiler);
        command.args(["-std=c11", "-O1", "-Wall", "-Werror"]).args(emulator.map(|_| "-static")).arg("-I").arg(&dir);
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/c-peer/provider.c")).arg("-o").arg(&program);
        let output = command.output().unwrap_or_else(|error| panic!("cannot run {compiler}: {error}"));
        assert!(output.status.success(), "{compiler}: {}", String::from_utf8_lossy(&output.stderr));
        Machine { abi, program, emulator }
    };
    targets.into_iter().map(build).collect()
});

struct Provider {
    child: Child,
    abi: Abi,
    management: SocketAddr,
    gio: SocketAddr,
}

impl Provider {
    fn start(machine: &Machine, idle_limit: Duration) -> Self {
        let mut command = Command::new(machine.emulator.map_or(&*machine.program, Path::new));
        command.args(machine.emulator.map(|_| &machine.program)).arg(idle_limit.as_millis().to_string());
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let [management, gio] = ["management ", "gio "].map(|name| {
            let line = lines.next().expect("the provider ended early").unwrap();
            (Ipv4Addr::LOCALHOST, line.strip_prefix(name).unwrap().parse().unwrap()).into()
        });
        Self { child, abi: machine.abi, management, gio }
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn on_each_machine(idle_limit: Duration, test: impl AsyncFn(&Provider)) {
    for machine in &*MACHINES {
        println!("the provider is {}", machine.abi);
        let provider = Provider::start(machine, idle_limit);
        block_on(timeout(PATIENCE, test(&provider))).expect("the test hung");
    }
}

async fn connect<V: OpsVector>(options: Options, address: SocketAddr) -> End<V> {
    let (end, link) = options.connect_tcp(address).await.unwrap();
    link.spawn();
    end
}

async fn bind(options: Options, address: SocketAddr) -> End<gio::Client> {
    let disk = connect::<gio::Client>(options, address).await;
    let ack = disk.bind_req(BindCb::default()).await.unwrap();
    assert_eq!((ack.status, ack.device_size), (Status::OK, DISK_SIZE));
    let constraints = ack.cb.xfer_constraints;
    assert_eq!((constraints.max, constraints.one_piece, constraints.no_reorder), (1 << 20, false, true));
    disk
}

/// Relays one connection to `target`, and counts the bytes that go out and that come back.
fn meter(target: SocketAddr) -> (SocketAddr, Arc<[AtomicUsize; 2]>) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let (address, counts) = (listener.local_addr().unwrap(), Arc::<[AtomicUsize; 2]>::default());
    let shared = counts.clone();
    thread::spawn(move || {
        let (near, far) = (listener.accept().unwrap().0, TcpStream::connect(target).unwrap());
        let pump = |mut from: &TcpStream, mut to: &TcpStream, count: &AtomicUsize| {
            let mut bytes = [0; 1 << 14];
            while let Ok(len @ 1..) = from.read(&mut bytes) {
                count.fetch_add(len, SeqCst);
                if to.write_all(&bytes[..len]).is_err() {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Write);
        };
        thread::scope(|scope| {
            scope.spawn(|| pump(&near, &far, &shared[0]));
            pump(&far, &near, &shared[1]);
        });
    });
    (address, counts)
}

#[test]
fn it_is_enumerated() {
    on_each_machine(Duration::ZERO, async |provider| {
        let driver = connect::<management::Agent>(Options::new(), provider.management).await;
        let usage = driver.usage_ind(UsageCb { trace_mask: 7, meta_idx: 3 }, ResourceLevel::Normal).await.unwrap();
        assert_eq!(usage.cb, UsageCb { trace_mask: 0, meta_idx: 3 });

        let (attr_list, filter_list) = (&[Attribute::new("a", 1).unwrap()], &[Filter::new("b", 1, 9, 2).unwrap()]);
        let request = EnumerateCb { child_id: 0, child_data: b"odd", attr_list, filter_list, parent_id: 5 };
        let ack = driver.enumerate_req(request, EnumerateLevel::Start).await.unwrap();
        assert_eq!((ack.result, ack.ops_idx), (EnumerateResult::Ok, 1));
        assert_eq!((ack.cb.child_id, ack.cb.parent_id), (0x0102_0304, 5));
        // The same number as untyped bytes shows that the provider really has its byte order.
        assert_eq!(ack.cb.child_data, if provider.abi.is_big_endian() { [1, 2, 3, 4] } else { [4, 3, 2, 1] });
        let attributes: Vec<_> = ack.cb.attr_list.iter().map(|found| (found.name(), found.value())).collect();
        let expected = [
            ("identifier", Value::Text("c-ram-disk")),
            ("size", Value::Number(DISK_SIZE as u32)),
            ("pointer_size", Value::Number(provider.abi.pointer_size() as u32)),
        ];
        assert_eq!(attributes, expected);

        let next = driver.enumerate_req(EnumerateCb::default(), EnumerateLevel::Next).await.unwrap();
        assert_eq!(next.result, EnumerateResult::Done);
        assert!(matches!(driver.devmgmt_req(MgmtCb, MgmtOp::Suspend, 1).await, Err(Error::NotSupported)));
        driver.final_cleanup_req(MgmtCb).await.unwrap();
    });
}

#[test]
fn a_file_is_written_and_read_back() {
    const CHUNK: usize = 100_003;
    let mut file = fs::read(std::env::current_exe().unwrap()).unwrap();
    file.truncate(3_000_001);
    assert!(file.len() > 1 << 20, "the file must outlast the first credit");
    on_each_machine(Duration::ZERO, async |provider| {
        let chunks = || stream::iter(file.chunks(CHUNK).zip((0..).step_by(CHUNK)));
        let disk = bind(Options::new(), provider.gio).await;
        let mut writes = chunks().map(|(chunk, at)| disk.xfer_req(XferCb::write(at, chunk.into()))).buffered(16);
        while let Some(ack) = writes.next().await {
            ack.unwrap();
        }
        disk.unbind_req(BindCb::default()).await.unwrap();

        let disk = bind(Options::new(), provider.gio).await;
        let mut reads =
            chunks().map(|(chunk, at)| disk.xfer_req(XferCb::read(at, Buf::zeroed(chunk.len())))).buffered(16);
        let mut read_back = Vec::new();
        while let Some(ack) = reads.next().await {
            let cb = ack.unwrap().cb;
            assert_eq!(cb.offset(), Some(read_back.len() as u64));
            read_back.extend_from_slice(&cb.data_buf);
        }
        assert!(read_back == file, "what was read differs from what was written");
    });
}

#[test]
fn a_transfer_past_the_end_gets_a_nak() {
    on_each_machine(Duration::ZERO, async |provider| {
        let disk = bind(Options::new(), provider.gio).await;
        for offset in [DISK_SIZE - 9, 1 << 32, u64::MAX] {
            let Err(CallError::Exception(nak)) = disk.xfer_req(XferCb::write(offset, Buf::zeroed(10))).await else {
                panic!("no nak at {offset}");
            };
            assert_eq!((nak.status, nak.cb.offset(), nak.cb.data_buf.len()), (Status::DATA_OVERRUN, Some(offset), 0));
        }
        disk.xfer_req(XferCb::write(DISK_SIZE - 10, Buf::zeroed(10))).await.unwrap();
    });
}

#[test]
fn a_read_sends_no_data_out_and_a_write_none_back() {
    const LEN: usize = 200_000;
    const FRAMING: usize = 512;
    on_each_machine(Duration::ZERO, async |provider| {
        let (address, counts) = meter(provider.gio);
        let disk = bind(Options::new(), address).await;
        let traffic = || counts.each_ref().map(|count| count.swap(0, SeqCst));
        traffic();

        let ack = disk.xfer_req(XferCb::write(0, Buf::from(&[7; LEN][..]))).await.unwrap();
        let [out, back] = traffic();
        assert!((LEN..LEN + FRAMING).contains(&out) && back < FRAMING, "a write moved {out} out and {back} back");
        assert_eq!(ack.cb.data_buf.len(), LEN);

        let ack = disk.xfer_req(XferCb::read(0, Buf::from(&[9; LEN][..]))).await.unwrap();
        let [out, back] = traffic();
        assert!(out < FRAMING && (LEN..LEN + FRAMING).contains(&back), "a read moved {out} out and {back} back");
        assert!(*ack.cb.data_buf == [7; LEN]);
    });
}

#[test]
fn pings_keep_an_idle_link_alive() {
    const LIMIT: Duration = Duration::from_millis(800);
    on_each_machine(LIMIT, async |provider| {
        let disk = bind(Options::new().idle_limit(Some(LIMIT)), provider.gio).await;
        // A link that nobody runs sends no pings, which shows that the provider keeps its limit.
        let (mute, link) = Options::new().connect_tcp::<gio::Client>(provider.gio).await.unwrap();
        thread::sleep(3 * LIMIT);
        disk.xfer_req(XferCb::read(0, Buf::zeroed(1))).await.unwrap();
        let error = link.await.unwrap_err().to_string();
        assert!(error.contains("silent for too long"), "{error}");
        assert!(mute.channel().is_closed());
    });
}

#[test]
fn the_provider_names_what_is_wrong_with_its_input() {
    on_each_machine(Duration::ZERO, async |provider| {
        let wrong = Options::new().connect_tcp::<scsi::Adapter>(provider.gio).await;
        assert!(matches!(wrong, Err(Error::Mismatch(_))));

        let mut hello = udi_channels::handshake::Hello::new(gio::Client::meta_info(), gio::Client::OPS_NUM).unwrap();
        (hello.abi, hello.capacity, hello.max_in_flight) = (provider.abi, 1 << 16, 1);
        let mut stream = TcpStream::connect(provider.gio).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&[hello.to_bytes(), vec![0xee; 64]].concat()).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        assert!(answer.ends_with(b"a frame of another format version"));
    });
}

#[test]
fn a_link_ends_in_good_order() {
    on_each_machine(Duration::ZERO, async |provider| {
        let (disk, link) = Options::new().connect_tcp::<gio::Client>(provider.gio).await.unwrap();
        drop(disk);
        link.await.unwrap();
    });
}
