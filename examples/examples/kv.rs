//! The key-value store of `udi_examples::kv`, as a server and a client on tokio. Linux only.
//!
//! ```sh
//! cargo run --example kv -- /tmp/kv.socket serve    # or 127.0.0.1:7000; Ctrl-C drains it
//! cargo run --example kv -- /tmp/kv.socket watch ""  # goes on through a restart
//! printf 'a=1\nb=2\n' | cargo run --example kv -- /tmp/kv.socket upload
//! ```

use std::io::Write;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Instrument;
use udi_channels::service::{Accept, Client, Reconnect, Server};
use udi_channels::{CallError, Region, Streaming, WithTimeout, network, process};
use udi_examples::kv::{Entry, Kv, KvServer, Store, WatchError};

const CALL_LIMIT: Duration = Duration::from_secs(5);
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(10);

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// A key-value store in memory.
#[derive(Parser)]
struct Arguments {
    /// A socket's path, or a loopback address such as 127.0.0.1:7000
    place: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve until SIGINT or SIGTERM
    Serve,
    /// Print a key's value
    Get { key: String },
    /// Set it
    Put { key: String, value: String },
    /// Print the entries whose keys start with a prefix
    Scan { prefix: String },
    /// Print each write to such a key
    Watch { prefix: String },
    /// Set the KEY=VALUE lines of standard input, all or none
    Upload,
}

async fn serve(listener: impl Accept<Vector = KvServer>) -> Outcome {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let stop = async move { tokio::select!(_ = interrupt.recv() => (), _ = terminate.recv() => ()) };
    let server = Server::new(listener).max_clients(1000).shutdown_on(stop, SHUTDOWN_LIMIT);
    tracing::info!("serving");
    server.serve(Region::new(Store::new(|key| !key.is_empty()))).await?;
    tracing::info!("shut down");
    Ok(())
}

fn connect(place: String) -> Client<Kv> {
    match place.parse::<SocketAddr>() {
        Ok(address) => {
            Reconnect::new(move || async move { network::Options::new().connect_tcp(address).await }).spawn()
        }
        Err(_) => Reconnect::new(move || process::connect(place.clone())).spawn(),
    }
}

fn print(entry: Entry<'_>) -> std::io::Result<()> {
    writeln!(std::io::stdout(), "{}={}", entry.key, String::from_utf8_lossy(entry.value))
}

/// Watches again whenever the server has gone and come back.
async fn watch(client: &Client<Kv>, prefix: &str) -> Outcome {
    loop {
        client.connected().await?;
        let mut changes = client.watch(prefix).await?;
        tracing::info!("watching");
        let error = loop {
            match changes.read(print).await {
                Ok(Some(printed)) => printed?,
                Ok(None) => return Ok(()),
                Err(error) => break error,
            }
        };
        if !error.is_disconnect() && !matches!(error, CallError::Exception(WatchError::Shutdown)) {
            return Err(error.into());
        }
        tracing::warn!("writes may be missed: {error}");
    }
}

async fn upload(client: &Client<Kv>) -> Outcome {
    let (mut sender, entries) = Streaming::channel();
    let answer = client.upload(entries);
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    // Leaving early drops the sender, and the server then keeps nothing.
    while let Some(line) = lines.next_line().await? {
        let (key, value) = line.split_once('=').ok_or_else(|| format!("{line:?} is not KEY=VALUE"))?;
        if sender.send(Entry { key, value: value.as_bytes() }).await.is_err() {
            // The answer says why the server has stopped reading.
            break;
        }
    }
    let _ = sender.finish();
    println!("{} entries", answer.await?);
    Ok(())
}

async fn run(Arguments { place, command }: Arguments) -> Outcome {
    if let Command::Serve = command {
        return match place.parse() {
            Ok(address) => serve(network::Options::new().listen_tcp(address)?).await,
            Err(_) => serve(process::listen(place)?).await,
        };
    }
    let client = connect(place);
    let timed = client.with_timeout(CALL_LIMIT);
    match command {
        Command::Serve => {}
        Command::Get { key } => print(Entry { key: &key, value: &timed.get(&key).await?.ok_or("no such key")? })?,
        Command::Put { key, value } => timed.put(&key, value.as_bytes()).await?,
        Command::Scan { prefix } => {
            let mut entries = timed.scan(&prefix).await?;
            while let Some(printed) = entries.read(print).await? {
                printed?;
            }
        }
        Command::Watch { prefix } => watch(&client, &prefix).await?,
        Command::Upload => upload(&client).await?,
    }
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let Err(error) = run(Arguments::parse()).instrument(tracing::info_span!("kv")).await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("kv: {error}");
    ExitCode::FAILURE
}
