//! The command line, and the drivers that it asks for: store, disk, filter and front end.

use std::fs::{File, TryLockError};
use std::io::{Seek, SeekFrom};
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Parser};
use rustix::fs::{MemfdFlags, memfd_create};
use udi_channels::Wait;
use udi_examples::file_disk::FileDisk;
use udi_examples::filter::Filter;
use udi_examples::keeper::Keeper;
use udi_examples::service;
use udi_metalangs::agent::{Agent, Failure, Placement, Registration};

use crate::front_end::FrontEnd;
use crate::listener::Listener;

/// Serves a RAM disk or an image over NBD on a Unix socket, until Ctrl-C.
#[derive(Parser)]
#[command(name = "nbd", version, group(ArgGroup::new("disk").required(true)))]
pub(crate) struct Arguments {
    /// The Unix socket to listen on
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// Serve a RAM disk of this many bytes; K, M, G and T are powers of 1024
    #[arg(long, group = "disk", value_parser = parse_size)]
    size: Option<u64>,
    /// Serve this raw image or block device
    #[arg(long, group = "disk", value_name = "IMAGE")]
    file: Option<PathBuf>,
    /// Run the disk driver in a child process, and restart it if it dies
    #[arg(long)]
    isolate: bool,
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let power = ["", "K", "M", "G", "T"].iter().position(|known| unit.eq_ignore_ascii_case(known));
    let power = power.filter(|_| !digits.is_empty()).ok_or("expected a whole number, and K, M, G, T or no unit")?;
    match digits.parse::<i64>().ok().and_then(|count| count.checked_mul(1 << (10 * power))) {
        Some(0) => Err("a disk needs at least one byte"),
        Some(size) => Ok(size as u64),
        None => Err("a disk must be smaller than 2^63 bytes"),
    }
}

fn open_memory(size: u64) -> Result<File, Failure> {
    let file = File::from(memfd_create("ram-disk", MemfdFlags::CLOEXEC)?);
    file.set_len(size)?;
    Ok(file)
}

fn open_image(path: &Path) -> Result<File, Failure> {
    let mut file = File::options().read(true).write(true).open(path)?;
    if file.seek(SeekFrom::End(0))? == 0 {
        return Err("it is empty".into());
    }
    // A file system without locks is no reason to refuse.
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        return Err("another program has locked it".into());
    }
    Ok(file)
}

pub(crate) fn run(Arguments { socket, size, file, isolate }: Arguments) -> Result<(), Failure> {
    // Memory never keeps a thread waiting, so one thread runs that whole stack, on direct calls.
    let (disk_place, filter_place) = match (isolate, &file) {
        (true, _) => (Placement::Process, Placement::Thread),
        (false, Some(_)) => (Placement::Thread, Placement::Thread),
        (false, None) => (Placement::Parent, Placement::Parent),
    };
    let ready = format!("listening on {}", socket.display());
    let store = Registration::new("store", move |_| {
        let file = match &file {
            Some(path) => open_image(path).map_err(|error| format!("cannot serve {}: {error}", path.display()))?,
            None => open_memory(size.unwrap_or_default())?,
        };
        Ok(Keeper::new(file, "file"))
    });
    let disk = Registration::new("disk", |_| Ok(FileDisk::default())).matches("class", "file");
    let filter = Registration::new("filter", |_| Ok(Filter::default())).matches("class", "disk");
    let front_end = Registration::new("nbd", move |_| {
        let listener = Listener::bind(&socket);
        Ok(FrontEnd::new(listener.map_err(|error| format!("cannot listen on {}: {error}", socket.display()))?))
    });
    let drivers = [
        store,
        disk.placement(disk_place).restarts(service::RESTARTS),
        filter.placement(filter_place),
        front_end.matches("class", "volume").placement(Placement::Parent),
    ];
    // The clients are on this machine, and need the processor time that spinning would take.
    let agent = drivers.into_iter().map(|driver| driver.wait(Wait::Sleep)).fold(Agent::new(), Agent::register);
    agent.serve_if_child();
    service::run(agent, "store", ready)
}
