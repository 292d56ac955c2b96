#!/usr/bin/env python3
"""What a large trait costs its user to compile, beside the same program on tarpc.

Each program declares the ops, serves them and calls each once. Dependencies are built first and not
counted. The times are the least CPU time of several builds, without incremental compilation.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "target" / "build-cost"

MANIFEST = """
[package]
name = "build-cost"
edition = "2024"

[workspace]

[dependencies]
futures = "0.3"
serde = {{ version = "1", features = ["derive"] }}
tarpc = {{ version = "0.38", features = ["serde-transport", "serde-transport-bincode", "tokio1", "unix"] }}
tokio = {{ version = "1", features = ["macros", "net", "rt"] }}
udi-channels = {{ path = {channels} }}
"""

OURS = """
use udi_channels::{{Region, Wire, metalanguage, process}};

{items}

#[metalanguage]
pub trait Store {{ {ops} }}

struct Server;

impl StoreHandler for Server {{ {handlers} }}

#[tokio::main(flavor = "current_thread")]
async fn main() {{
    let (near, far) = std::os::unix::net::UnixStream::pair().unwrap();
    let (client, server) = tokio::try_join!(process::adopt::<Store>(near), process::adopt::<StoreServer>(far)).unwrap();
    tokio::spawn(Region::new(Server).serve(server));
    {calls}
}}
"""

TARPC = """
use futures::StreamExt;
use serde::{{Deserialize, Serialize}};
use tarpc::context::{{Context, current}};
use tarpc::serde_transport::Transport;
use tarpc::server::{{BaseChannel, Channel}};
use tarpc::tokio_serde::formats::Bincode;

{items}

#[tarpc::service]
pub trait Store {{ {ops} }}

#[derive(Clone)]
struct Server;

impl Store for Server {{ {handlers} }}

#[tokio::main(flavor = "current_thread")]
async fn main() {{
    let (near, far) = tokio::net::UnixStream::pair().unwrap();
    let requests = BaseChannel::with_defaults(Transport::from((far, Bincode::default()))).execute(Server.serve());
    tokio::spawn(requests.for_each(|request| async {{ drop(tokio::spawn(request)) }}));
    let client = StoreClient::new(Default::default(), Transport::from((near, Bincode::default()))).spawn();
    {calls}
}}
"""

ITEM = "#[derive({derives}, Debug, Default)] pub struct Item{t} {{ id: u64, name: String, tags: Vec<String> }}"
BODY = "{{ if key.is_empty() {{ Err(key.into()) }} else {{ Ok(Item{t} {{ id: number + {n}, ..item }}) }} }}"
PARTS = {
    "ours": {
        "program": OURS,
        "derives": "Wire",
        "ops": "fn op{n}(key: &str, number: u64, item: Item{t}) -> Result<Item{t}, String>;",
        "handlers": "fn op{n}(&mut self, key: &str, number: u64, item: Item{t}) -> Result<Item{t}, String> " + BODY,
        "calls": 'assert_eq!(client.op{n}("key", 1, Item{t}::default()).await.unwrap().id, 1 + {n});',
    },
    "tarpc": {
        "program": TARPC,
        "derives": "Serialize, Deserialize",
        "ops": "async fn op{n}(key: String, number: u64, item: Item{t}) -> Result<Item{t}, String>;",
        "handlers": "async fn op{n}(self, _: Context, key: String, number: u64, item: Item{t})"
        " -> Result<Item{t}, String> " + BODY,
        "calls": 'assert_eq!(client.op{n}(current(), "key".into(), 1, Item{t}::default()).await.unwrap().unwrap().id,'
        " 1 + {n});",
    },
}


def source(name: str, ops: int, types: int) -> str:
    parts = PARTS[name]
    items = "\n".join(ITEM.format(derives=parts["derives"], t=t) for t in range(types))
    lists = {
        part: "\n".join(parts[part].format(n=n, t=n % types) for n in range(ops))
        for part in ("ops", "handlers", "calls")
    }
    return parts["program"].format(items=items, **lists)


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def build(name: str, text: str, profile: str) -> float:
    (WORK / "src" / "bin" / f"{name}.rs").write_text(text)
    command = ["cargo", "build", "--quiet", "--bin", name, "--profile", profile]
    environment = {**os.environ, "CARGO_INCREMENTAL": "0", "CARGO_TARGET_DIR": str(WORK / "target")}
    before = cpu_seconds()
    subprocess.run(command, cwd=WORK, env=environment, check=True)
    return cpu_seconds() - before


def code_megabytes(program: Path) -> float:
    """The text column of `size`: code and constants."""
    table = subprocess.run(["size", program], capture_output=True, text=True, check=True).stdout
    return int(table.splitlines()[1].split()[0]) / 1e6


def measure(name: str, text: str, profile: str, rounds: int) -> tuple[float, float]:
    build(name, "fn main() {}", profile)
    seconds = min(build(name, text, profile) for _ in range(rounds))
    program = WORK / "target" / ("debug" if profile == "dev" else profile) / name
    subprocess.run([program], check=True)
    return seconds, code_megabytes(program)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ops", type=int, default=50)
    parser.add_argument("--types", type=int, nargs="+", default=[1, 50], help="how many item types the ops share")
    parser.add_argument("--profiles", nargs="+", default=["dev", "release"])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()

    (WORK / "src" / "bin").mkdir(parents=True, exist_ok=True)
    (WORK / "Cargo.toml").write_text(MANIFEST.format(channels=json.dumps(str(ROOT / "channels"), ensure_ascii=False)))
    shutil.copy(ROOT / "Cargo.lock", WORK)
    print("| ops | item types | profile | CPU s, ours / tarpc | ratio | code MB, ours / tarpc | ratio |")
    print("|--:|--:|---|--:|--:|--:|--:|")
    for types in arguments.types:
        for profile in arguments.profiles:
            (our_time, our_code), (their_time, their_code) = (
                measure(name, source(name, arguments.ops, types), profile, arguments.rounds) for name in PARTS
            )
            print(
                f"| {arguments.ops} | {types} | {profile} "
                f"| {our_time:.1f} / {their_time:.1f} | {our_time / their_time:.2f} "
                f"| {our_code:.1f} / {their_code:.1f} | {our_code / their_code:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
