use udi_channels::{Wire, metalanguage};

#[metalanguage]
pub trait WithSelf {
    fn op(&self);
}

#[metalanguage]
pub trait Mutable {
    fn read(into: &mut [u8]);
}

#[metalanguage]
pub trait Unanswered {
    #[op(abortable)]
    fn ping();
}

#[metalanguage]
mod misplaced_reply {
    #[ops(1, peer = B, initiator, external)]
    pub trait A {
        #[op(completion = go_ack)]
        fn go_req();
        fn go_ack();
    }

    #[ops(2, peer = A, external)]
    pub trait B {}
}

#[metalanguage]
mod gap {
    #[ops(1, peer = B, initiator, external)]
    pub trait A {
        #[op(2)]
        fn go_ind();
    }
}

#[metalanguage]
mod no_category {
    #[ops(1, peer = B, initiator, external)]
    pub trait A {
        fn go();
    }
}

#[metalanguage]
mod no_initiator {
    #[ops(1, peer = B, external)]
    pub trait A {}

    #[ops(2, peer = A, external)]
    pub trait B {}
}

#[derive(Wire)]
struct Tree {
    children: Vec<Tree>,
}

#[derive(Wire)]
struct NotGrowable {
    #[udi(added)]
    later: u8,
}

#[derive(Wire)]
#[udi(growable)]
enum Unmarked {
    First,
    #[udi(added)]
    Second,
    Third,
}

#[derive(Wire)]
struct Misspelt {
    #[udi(rename = "old")]
    new: u8,
}

#[derive(Wire)]
struct Forever {
    text: &'static str,
}

#[derive(Wire)]
#[repr(u32)]
#[r#repr(u8, align(4))]
enum HiddenRepr {
    First,
    Second,
}

fn main() {}
