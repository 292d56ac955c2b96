//! A process that distrusts its peer tells it how many bytes of buffers it will hold. The peer keeps
//! back the calls that would exceed that, so that its answers are never stuck behind them.

use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use futures::future::{join_all, try_join};
use udi_channels::mei::{self, Value, mei_call};
use udi_channels::process::{self, Options};
use udi_channels::runtime::block_on;
use udi_channels::{Buf, Context, End, Error, Handle, OpsVector, RawEnd, Region, Wire, metalanguage};

use self::review::{Author, AuthorHandler, ConfirmReply, Reviewer, ReviewerCall};
use crate::LONG;

const LIMIT: usize = 1 << 20;
/// Two fit the limit, and three do not.
const DRAFT: usize = 400_000;

#[derive(Wire, Debug, Default)]
#[udi(control_block = 1)]
pub struct Cb {}

#[metalanguage]
mod review {
    use super::*;

    #[ops(1, peer = Reviewer, initiator, external)]
    pub trait Author {
        #[op(completion = confirm_ack)]
        fn confirm_req(cb: Cb);
    }

    #[ops(2, peer = Author, external)]
    pub trait Reviewer {
        fn draft_ind(cb: Cb, number: u32, draft: Buf);
        fn confirm_ack(cb: Cb);
    }
}

struct Agreeable;

impl AuthorHandler for Agreeable {
    fn confirm_req(&mut self, _: &mut Context<Self, Author>, cb: Cb, reply: ConfirmReply) {
        reply.confirm_ack(cb);
    }
}

fn connect() -> (End<Author>, End<Reviewer>) {
    let (first, second) = UnixStream::pair().unwrap();
    let options = Options::new().untrusted().max_buffered(LIMIT);
    block_on(try_join(process::adopt(first), options.adopt(second))).unwrap()
}

fn another(author: &End<Author>, reviewer: &End<Reviewer>) -> (End<Author>, End<Reviewer>) {
    (author.channel().spawn(0).unwrap(), reviewer.channel().join(0).unwrap())
}

fn next_draft(reviewer: &mut End<Reviewer>) -> (u32, Buf) {
    reviewer.recv(|ReviewerCall::DraftInd { number, draft, .. }| (number, draft)).wait_timeout(LONG).unwrap()
}

#[test]
fn a_receiver_that_holds_all_that_it_allows_still_gets_its_answers() {
    let (author, mut reviewer) = connect();
    let drafts = author.sender();
    Region::new(Agreeable).serve(author).spawn();
    let sending = std::thread::spawn(move || {
        block_on(join_all((0..20).map(|number| drafts.draft_ind(Cb {}, number, Buf::zeroed(DRAFT)))))
    });
    for first in (0..20).step_by(2) {
        let held = [next_draft(&mut reviewer), next_draft(&mut reviewer)];
        assert_eq!([held[0].0, held[1].0], [first, first + 1]);
        // Long enough for the next draft to get ahead of the answer, if it could.
        std::thread::sleep(Duration::from_millis(10));
        reviewer.confirm_req(Cb {}).wait_timeout(LONG).unwrap();
    }
    assert!(sending.join().unwrap().iter().all(Result::is_ok));
}

#[test]
fn the_limit_counts_what_is_unread_or_held_on_any_channel() {
    let (author, mut reviewer) = connect();
    let (other_author, mut other_reviewer) = another(&author, &reviewer);
    let try_draft = |author: &End<Author>, len| author.draft_ind(Cb {}, 0, Buf::zeroed(len)).try_send();
    try_draft(&author, DRAFT).unwrap();
    try_draft(&author, DRAFT).unwrap();
    assert!(matches!(try_draft(&author, DRAFT), Err(Error::Full)));
    assert!(matches!(try_draft(&other_author, DRAFT), Err(Error::Full)));

    let held = [next_draft(&mut reviewer), next_draft(&mut reviewer)];
    drop((author, reviewer));
    assert!(matches!(try_draft(&other_author, DRAFT), Err(Error::Full)));

    drop(held);
    // One that is over the limit by itself could wait for ever.
    try_draft(&other_author, 2 * LIMIT).unwrap();
    assert_eq!(next_draft(&mut other_reviewer).1.len(), 2 * LIMIT);
}

#[test]
fn a_channel_that_is_not_read_does_not_stop_the_others() {
    let (author, mut reviewer) = connect();
    let (other_author, other_reviewer) = another(&author, &reviewer);
    other_author.draft_ind(Cb {}, 0, Buf::zeroed(LIMIT)).wait().unwrap();
    author.draft_ind(Cb {}, 1, Buf::zeroed(DRAFT)).wait_timeout(LONG).unwrap();
    assert_eq!(next_draft(&mut reviewer).0, 1);

    let (last_author, _last_reviewer) = another(&author, &reviewer);
    drop(other_reviewer);
    last_author.draft_ind(Cb {}, 2, Buf::zeroed(DRAFT)).try_send().unwrap();
}

#[test]
fn a_raw_end_whose_call_is_kept_back_waits_before_it_tries_again() {
    let (author, mut reviewer) = connect();
    author.draft_ind(Cb {}, 0, Buf::zeroed(LIMIT)).wait().unwrap();
    let _held = next_draft(&mut reviewer);
    let raw = RawEnd::new(author.into(), Author::meta_info(), Author::OPS_NUM).unwrap();
    let mut handles = vec![Handle::Buf(Buf::zeroed(DRAFT))];
    let cb = mei::Cb::new(raw.with_handles(&mut handles), Vec::new());
    let args = vec![Value::Unsigned(1), Value::Handle(0)];
    assert!(matches!(mei_call(cb, Author::meta_info(), Reviewer::OPS_NUM, 1, args), Err(Error::Full)));
    let start = Instant::now();
    block_on(raw.ready());
    assert!(start.elapsed() >= Duration::from_millis(1));
}
