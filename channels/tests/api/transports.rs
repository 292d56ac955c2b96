//! The same drivers and the same checks, over every transport.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use futures::future::try_join;
use udi_channels::runtime::block_on;
use udi_channels::{
    Abi, Archive, Buf, CallError, Chain, Config, Descriptor, End, Error, OpsVector, Pool, Region, Status, Wait,
    channel, channel_with, metalanguage, network, process,
};

use crate::archives::{self, Envelope};
use crate::everyday_types::everyday_types;
use crate::foreign_abi::Disguised;
use crate::large_calls::large_calls;
use crate::mappings::mappings;
use crate::store::{Memory, Store};
use crate::versions::growth;
use crate::work::{Boss, BossCall, HOLD, PANIC, PlainCb, READ, Shop, WRITE, job};
use crate::{LONG, eventually};

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Threads,
    Trusted,
    /// Whether each side distrusts the other.
    Untrusted(bool, bool),
    Link,
    /// A link whose frames are in this ABI.
    Foreign(Abi),
}

pub fn stream_pair() -> (smol::Async<UnixStream>, smol::Async<UnixStream>) {
    smol::Async::<UnixStream>::pair().unwrap()
}

impl Transport {
    pub fn try_join<A: OpsVector, B: OpsVector>(self, config: Config) -> Result<(End<A>, End<B>), Error> {
        let (first, second) = UnixStream::pair().unwrap();
        let options = |distrusts| process::Options::new().config(config).distrust(move |_| distrusts);
        match self {
            Self::Threads => {
                udi_channels::LooseEnd::pair(config).and_then(|(first, second)| Ok((first.typed()?, second.typed()?)))
            }
            Self::Trusted => Self::Untrusted(false, false).try_join(config),
            Self::Untrusted(a, b) => block_on(try_join(options(a).adopt(first), options(b).adopt(second))),
            Self::Link => Self::Foreign(Abi::HOST).try_join(config),
            Self::Foreign(abi) => {
                let options = network::Options::new().config(config);
                let [first, second] = <[_; 2]>::from(stream_pair()).map(|stream| Disguised::new(stream, abi));
                let ((first, there), (second, back)) = block_on(try_join(options.link(first), options.link(second)))?;
                there.spawn();
                back.spawn();
                Ok((first, second))
            }
        }
    }

    pub fn join<V: OpsVector>(self, config: Config) -> (End<V>, End<V::Peer>) {
        if self == Self::Threads { channel_with(config) } else { self.try_join(config) }.unwrap()
    }

    pub fn is_link(self) -> bool {
        matches!(self, Self::Link | Self::Foreign(_))
    }

    fn shop(self) -> (End<Boss>, udi_channels::Join<Shop>) {
        let (client, server) = self.join::<Boss>(Config::new());
        (client, Region::new(Shop::default()).serve(server).spawn())
    }
}

fn completions(transport: Transport) {
    for wait in [Wait::Adaptive, Wait::Sleep] {
        let (client, server) = transport.join::<Store>(Config::new().capacity(512).max_in_flight(8).wait(wait));
        let region = Region::new(Memory::default()).wait(wait).serve(server).spawn();
        (0..2000).for_each(|number| assert_eq!(client.double(number).wait_timeout(LONG).unwrap(), 2 * number));
        let calls =
            futures::executor::block_on(futures::future::join_all((0..2000).map(|number| client.double(number))));
        assert!(calls.into_iter().flatten().eq((0..4000).step_by(2)));
        assert!(matches!(client.ignore().wait(), Err(Error::Unanswered)));
        (0..30_000).for_each(|_| client.touch("key").wait().unwrap());
        drop(client);
        assert_eq!(region.wait().unwrap().touches, 30_000);
    }
}

fn buffers(transport: Transport) {
    let (client, _region) = transport.shop();
    let pools = [Pool::new(2, 1 << 20).unwrap(), Pool::builder(2, 1 << 20).shared().build().unwrap()];
    for pool in &pools {
        for len in [0, 1, 4097, 200_001, 1 << 20] {
            let mut buf = pool.take(len).wait_timeout(LONG).unwrap();
            buf.fill(2);
            assert_eq!(client.job_req(job(WRITE, buf)).wait().unwrap().sum, 2 * len as u64);
            let read = client.job_req(job(READ, pool.take(len).wait_timeout(LONG).unwrap())).wait().unwrap().cb.data;
            assert!(read.len() == len && read.iter().all(|&byte| byte == 9));
        }
        eventually(|| pool.available() == 2);
    }
    // More than the transit pools hold, and than a socket takes descriptors, all at once.
    let calls: Vec<_> = (0..600).map(|_| client.job_req(job(WRITE | READ, &[1; 5000][..]))).collect();
    assert!(calls.into_iter().all(|mut call| call.wait_timeout(LONG).unwrap().sum == 5000));
}

fn chains(transport: Transport) {
    let (mut client, _region) = transport.shop();
    for links in [1, 2, 100] {
        client.packets_ind(Chain::from_iter((0..links).map(|link| job(link, &[link; 3][..]))), 77).wait().unwrap();
        let (chain, last) = client.recv(|BossCall::PacketsRdy { cb, last }| (cb, last)).wait_timeout(LONG).unwrap();
        assert!(last == 77 && chain.iter().map(|cb| (cb.how, cb.data[2])).eq((0..links).map(|link| (link, link))));
    }
    assert_eq!(client.channel().stats().sent, 3);
}

fn aborts(transport: Transport) {
    let (client, region) = transport.shop();
    let (mut first, second) = (client.job_req(job(HOLD | WRITE, &[5][..])), client.job_req(job(HOLD, Buf::new())));
    first.abort();
    assert!(
        matches!(first.wait_timeout(LONG), Err(CallError::Exception(nak)) if nak.status == Status::ABORTED && nak.cb.data[0] == 5)
    );
    drop(second);
    eventually(|| client.channel().stats().in_flight == 0 && region.local().with(|shop| shop.held.is_empty()));
    assert!(matches!(client.unhandled_req(PlainCb).wait(), Err(Error::NotSupported)));
}

fn recovery(transport: Transport) {
    let ((client, _region), pool) = (transport.shop(), Pool::builder(3, 8).shared().build().unwrap());
    let calls = [HOLD | WRITE, PANIC | WRITE, WRITE]
        .map(|how| client.job_req(job(how, pool.try_take(8).map(|mut buf| (buf.fill(4), buf).1).unwrap())));
    for mut call in calls {
        assert!(
            matches!(call.wait_timeout(LONG), Err(CallError::Exception(nak)) if nak.status == Status::TERMINATED && nak.cb.data[..] == [4; 8])
        );
    }
    assert!(client.unhandled_req(PlainCb).wait().unwrap_err().to_string().contains("the worker broke"));
    eventually(|| pool.available() == 3);
}

fn ends(transport: Transport) {
    let ((client, _region), (sent, server)) = (transport.shop(), channel::<Store>());
    let mut early = sent.put("early", b"1");
    let spawned = client.channel().spawn::<Store>(4).unwrap();
    spawned.touch("before the join").wait().unwrap();
    let received = client.open_req(PlainCb, Some(server), Some(4)).wait_timeout(LONG).unwrap().store;
    early.wait_timeout(LONG).unwrap();
    for end in [&sent, &spawned, &received] {
        (0..3000).for_each(|_| end.touch("key").wait_timeout(LONG).unwrap());
        assert_eq!(end.get("early").wait_timeout(LONG).unwrap().unwrap(), b"1");
    }
    drop(client);
    assert!(spawned.explode().wait_timeout(LONG).unwrap_err().to_string().contains("boom"));
    assert!([&sent, &received].iter().all(|end| matches!(end.len().wait_timeout(LONG), Err(Error::Terminated(_)))));
}

fn archives(transport: Transport) {
    let ((client, mut server), settings) = (transport.join::<archives::Config>(Config::new()), archives::settings());
    let mut call = client.set(&settings, Envelope { settings: Some(Archive::new(&settings)), after: "after" });
    server.recv(archives::answer).wait_timeout(LONG).unwrap();
    assert_eq!(call.wait_timeout(LONG).unwrap().deserialize().unwrap(), settings);
}

#[metalanguage]
pub trait Files {
    fn file(file: Descriptor);
}

fn descriptors(transport: Transport) {
    let ((client, mut server), (mut reader, writer)) =
        (transport.join::<Files>(Config::new()), std::io::pipe().unwrap());
    let send = || client.file(Descriptor(writer.try_clone().unwrap().into())).wait_timeout(LONG);
    if transport.is_link() {
        assert_eq!(send().unwrap_err().to_string(), "a file descriptor cannot be sent to another machine");
        return assert!(!client.channel().is_closed());
    }
    std::thread::scope(|scope| {
        scope.spawn(|| (0..200).for_each(|_| send().unwrap()));
        (0..200).for_each(|byte| {
            server
                .recv(|FilesCall::File { file }| std::fs::File::from(file.0).write_all(&[byte]).unwrap())
                .wait_timeout(LONG)
                .unwrap()
        });
    });
    drop(writer);
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes, Vec::from_iter(0..200));
}

macro_rules! version {
    ($module:ident, $($name:literal)?, { $($ops:tt)* }) => {
        pub mod $module {
            #[udi_channels::metalanguage($(name = $name)?)]
            pub trait Shape { $($ops)* }
        }
    };
}

version!(old, , { fn area(width: u32, height: u32) -> u64; });
version!(new, , { fn area(width: u32, height: u32) -> u64; fn volume() -> u64; fn paint(); });
version!(swapped, , { fn area(height: u32, width: u32) -> u64; });
version!(renamed, "form", {
    fn area(width: u32, height: u32) -> u64;
});

fn versions(transport: Transport) {
    let (client, mut server) = transport.try_join::<new::Shape, old::ShapeServer>(Config::new()).unwrap();
    let (mut volume, mut area) = (client.volume(), client.area(2, 3));
    server
        .recv(|old::ShapeCall::Area { width, height, reply }| reply.send((width * height).into()))
        .wait_timeout(LONG)
        .unwrap();
    assert_eq!(area.wait().unwrap(), 6);
    assert!(matches!((volume.wait(), client.paint().wait()), (Err(Error::NotSupported), Err(Error::NotSupported))));

    fn refusal<V: OpsVector>(transport: Transport) -> String {
        transport
            .try_join::<old::Shape, V>(Config::new())
            .and_then(|(client, _server)| client.area(1, 1).wait_timeout(LONG))
            .unwrap_err()
            .to_string()
    }
    assert!(refusal::<swapped::ShapeServer>(transport).contains("declares the op `area"));
    assert!(refusal::<renamed::ShapeServer>(transport).contains("speaks the metalanguage"));
    assert!(refusal::<old::Shape>(transport).contains("should hold ShapeServer"));
}

macro_rules! on_each {
    ($($module:ident: $transport:expr),*) => {$(
        on_each!(@tests $module, $transport, completions buffers chains aborts recovery ends archives descriptors versions
            everyday_types mappings large_calls growth);
    )*};
    (@tests $module:ident, $transport:expr, $($test:ident)*) => {
        mod $module {
            use super::Transport::*;
            $(#[test] fn $test() { super::$test($transport) })*
        }
    };
}

on_each!(threads: Threads, trusted: Trusted, untrusted: Untrusted(true, true), one_sided: Untrusted(false, true), link: Link);
on_each!(@tests powerpc, Foreign(udi_channels::Abi::POWERPC), chains everyday_types mappings large_calls growth);
on_each!(@tests i686, Foreign(udi_channels::Abi::I686), everyday_types growth);
on_each!(@tests s390x, Foreign(udi_channels::Abi::S390X), everyday_types growth);
