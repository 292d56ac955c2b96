//! Pools, buffers and chains.

use proptest::prelude::*;
use udi_channels::frame::FrameError;
use udi_channels::{Buf, Chain, Error, Pool, Region, channel};

use crate::work::{Boss, READ, Shop, WRITE, job};
use crate::{SHORT, poll_once};

#[test]
fn a_buffer_is_aligned_and_never_moves() {
    let pool = Pool::builder(3, 5000).headroom(14).build().unwrap();
    let mut buf = pool.try_take(100).unwrap();
    let address = buf.as_ptr();
    assert!(address.addr().is_multiple_of(Buf::ALIGN) && buf.headroom() >= 14);
    for how in [READ, WRITE, READ] {
        let (client, server) = channel::<Boss>();
        Region::new(Shop::default()).serve(server).spawn();
        buf = client.job_req(job(how, buf)).wait().unwrap().cb.data;
    }
    buf.resize(5000);
    buf.prepend(&[1; 14]);
    assert_eq!((buf[14..].as_ptr(), &buf[12..16], buf[5013], pool.available()), (address, &[1, 1, 9, 9][..], 0, 2));
}

#[test]
fn an_exhausted_pool_can_be_awaited() {
    let pool = Pool::new(1, 8).unwrap();
    let held = pool.try_take(8).unwrap();
    assert!(matches!((pool.try_take(1), pool.take(1).wait_timeout(SHORT)), (Err(Error::Full), Err(Error::TimedOut))));
    assert!(matches!(pool.take(9).wait(), Err(Error::TooLarge { size: 9, limit: 8 })));
    let mut first = pool.take(1);
    assert!(poll_once(&mut first).is_pending());
    std::thread::scope(|scope| {
        let second = scope.spawn(|| pool.take(2).wait().unwrap().len());
        std::thread::sleep(SHORT);
        drop((held, first));
        assert_eq!(second.join().unwrap(), 2);
    });
}

#[test]
fn clones_dropped_at_once_return_their_block_once() {
    let pool = Pool::new(2, 8).unwrap();
    let (send, clones) = std::sync::mpsc::sync_channel::<Buf>(0);
    let thread = std::thread::spawn(move || clones.into_iter().count());
    (0..20_000).for_each(|_| send.send(pool.take(1).wait().unwrap().clone()).unwrap());
    drop(send);
    assert_eq!((thread.join().unwrap(), pool.available()), (20_000, 2));
}

#[test]
fn impossible_pools_are_refused() {
    for (count, size) in [(0, 1), (1, 0), (usize::MAX, 2), (2, usize::MAX), (1 << 30, 1 << 30)] {
        assert!(Pool::new(count, size).is_err());
    }
}

#[test]
fn a_chain_has_one_to_255_links() {
    let (client, _server) = channel::<Boss>();
    for links in [0, 256] {
        let chain: Chain<_> = (0..links).map(|_| job(0, Buf::new())).collect();
        assert!(matches!(client.packets_ind(chain, 0).wait(), Err(Error::Frame(FrameError::BadChain))));
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_buffer_acts_as_a_vector_and_its_clones_keep_their_bytes(steps in prop::collection::vec((0..6, 0..6000usize, any::<u8>()), 0..12)) {
        let pool = Pool::builder(1, 64).headroom(1).build().unwrap();
        let (mut buf, mut model, mut clones) = (pool.try_take(0).unwrap(), Vec::new(), Vec::new());
        for (step, len, byte) in steps {
            match step {
                0 => (buf.resize(len), model.resize(len, 0)).0,
                1 => (buf.extend_from_slice(&vec![byte; len]), model.extend(vec![byte; len])).0,
                2 => (buf.prepend(&vec![byte; len]), model.splice(..0, vec![byte; len]).count()).0,
                3 => (buf.advance(len), model.drain(..len.min(model.len())).count()).0,
                4 => (buf.fill(byte), model.fill(byte)).0,
                _ => clones.push((buf.clone(), model.clone())),
            }
            prop_assert_eq!(&buf[..], &model[..]);
        }
        prop_assert!(clones.into_iter().all(|(buf, model)| buf[..] == model[..]));
        drop(buf);
        prop_assert_eq!(pool.available(), 1);
    }
}
