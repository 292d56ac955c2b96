//! Writes a file to a RAM disk through a stack of drivers, reads it back, and compares.

mod client;
#[cfg(target_os = "linux")]
mod remote;

use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, OnceLock, mpsc};

use clap::{Parser, ValueEnum};
use client::{Client, Job};
use udi_channels::{Local, LooseEnd};
use udi_examples::filter::Filter;
use udi_examples::ram_disk::RamDisk;
use udi_metalangs::agent::{Agent, Child, Driver, Event, Failure, Instance, Placement, Registration};

/// Writes FILE to a RAM disk through a stack of drivers, reads it back, and compares.
#[derive(Parser)]
#[command(name = "udi", version)]
struct Arguments {
    /// The file to write, or - for standard input [default: this program]
    file: Option<PathBuf>,
    /// Save what was read back. With - it goes to standard output, and the report to standard error
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    /// What lies between the RAM disk and the drivers above it
    #[arg(long, value_enum, default_value = "thread")]
    transport: Transport,
    /// Print the tree of drivers as a Mermaid diagram
    #[arg(long)]
    mermaid: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Transport {
    /// The disk has a thread of its own
    Thread,
    /// The disk is in a child process
    #[cfg(target_os = "linux")]
    Process,
    /// The disk is behind a TCP connection on loopback
    #[cfg(target_os = "linux")]
    Tcp,
}

/// The root, whose one child is a RAM disk of this size.
struct Bus(u64);

impl Driver for Bus {
    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(|| Child::new(0).with("class", "ram").with_data(&self.0.to_le_bytes()))
    }

    /// The disk needs nothing from its bus.
    fn attach(&mut self, _: &Local<Self>, _child_id: u32, _child: LooseEnd) -> Result<(), Failure> {
        Ok(())
    }
}

fn disk_size(instance: &Instance) -> Result<u64, Failure> {
    Ok(u64::from_le_bytes(instance.device().data().try_into()?))
}

fn agent(transport: Transport, job: &Arc<OnceLock<Job>>) -> Agent {
    let ram_disk = Registration::new("ramdisk", |instance| RamDisk::new(disk_size(instance)?));
    let disk = match transport {
        Transport::Thread => ram_disk,
        #[cfg(target_os = "linux")]
        Transport::Process => ram_disk.placement(Placement::Process),
        #[cfg(target_os = "linux")]
        Transport::Tcp => Registration::new("tcp-ramdisk", |instance| remote::RemoteDisk::new(disk_size(instance)?)),
    };
    let (for_bus, for_client) = (job.clone(), job.clone());
    let client = Registration::new("client", move |_| Ok(Client::new(for_client.wait().clone())));
    Agent::new()
        // In GIO, a size of 0 would mean a sequential device.
        .register(Registration::new("bus", move |_| Ok(Bus(for_bus.wait().data.len().max(1) as u64))))
        .register(disk.matches("class", "ram"))
        .register(Registration::new("filter", |_| Ok(Filter::default())).matches("class", "disk"))
        .register(client.matches("class", "volume").placement(Placement::Parent))
}

fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// A reader that has seen enough, as `head` does, is no error.
fn print(mut to: impl Write, bytes: &[u8]) -> io::Result<()> {
    match to.write_all(bytes).and_then(|()| to.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    if is_dash(path) {
        let mut data = Vec::new();
        return io::stdin().read_to_end(&mut data).map(|_| data);
    }
    #[cfg(unix)]
    if std::os::unix::fs::FileTypeExt::is_char_device(&path.metadata()?.file_type()) {
        return Err(io::Error::other("it is a device, and may never end"));
    }
    std::fs::read(path)
}

fn run(arguments: Arguments) -> Result<(), Failure> {
    let (job, (report, reports)) = (Arc::default(), mpsc::channel());
    let agent = agent(arguments.transport, &job);
    agent.serve_if_child();

    let path = arguments.file.map_or_else(std::env::current_exe, Ok)?;
    let data = read(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let data = job.get_or_init(|| Job { data: Arc::new(data), report: report.clone() }).data.clone();
    let on_event = move |event: &Event| {
        if let Event::Failed { fault, .. } = event {
            let _ = report.send(Err(fault.clone().into()));
        }
    };
    let tree = agent.on_event(on_event).start("bus")?;
    let done = reports.recv()??;
    let mut report = if arguments.mermaid { tree.snapshot().to_mermaid() } else { tree.to_string() };
    tree.shutdown()?;

    if done.read_back != *data {
        let at = data.iter().zip(&done.read_back).take_while(|(written, read)| written == read).count();
        return Err(format!("what was read back differs at byte {at}").into());
    }
    let seconds = done.elapsed.as_secs_f64();
    report += &format!("{}: {} bytes written, read back and found equal\n", path.display(), data.len());
    let calls = done.calls as f64 / seconds;
    let mebibytes = 2.0 * data.len() as f64 / f64::from(1 << 20) / seconds;
    report += &format!("{} calls in {seconds:.3} s: {calls:.0} calls per second, {mebibytes:.1} MiB/s\n", done.calls);
    let printed = match arguments.out {
        Some(out) if is_dash(&out) => {
            print(io::stdout(), &done.read_back).and_then(|()| print(io::stderr(), report.as_bytes()))
        }
        Some(out) => {
            std::fs::write(&out, &done.read_back)
                .map_err(|error| format!("cannot write {}: {error}", out.display()))?;
            print(io::stdout(), format!("{report}saved to {}\n", out.display()).as_bytes())
        }
        None => print(io::stdout(), report.as_bytes()),
    };
    Ok(printed.map_err(|error| format!("cannot write the output: {error}"))?)
}

fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse()) else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "udi: {error}");
    ExitCode::FAILURE
}
