//! Programs whose declarations differ: those that still talk, and what the others are told.

use udi_channels::{Abi, Config, End, Error, OpsVector, Region};

use crate::transports::Transport;
use crate::{LONG, eventually};

macro_rules! server {
    ($echo:ident) => {
        pub struct Server;

        impl UsersHandler for Server {
            fn $echo(&mut self, users: Vec<User>, last: u8) -> (Vec<User>, u8) {
                (users, last)
            }

            fn swap(&mut self, plan: Plan) -> Plan {
                if plan == Plan::Free { NEWEST } else { plan }
            }

            fn paint(&mut self, colour: Colour) -> Colour {
                colour
            }

            fn note(&mut self, _: Plan) {}
        }
    };
}

pub mod old {
    use udi_channels::{Wire, metalanguage};

    #[derive(Wire, Clone, Debug, Default, PartialEq)]
    #[udi(growable)]
    pub struct Address {
        pub town: String,
    }

    #[derive(Wire, Clone, Debug, Default, PartialEq)]
    #[udi(growable)]
    pub struct User {
        pub id: u64,
        pub home: Address,
        pub contact: Contact,
    }

    #[derive(Wire, Clone, Debug, Default, PartialEq)]
    pub enum Contact {
        #[default]
        Nowhere,
        Post(Address),
    }

    #[derive(Wire, Clone, Debug, PartialEq)]
    #[udi(growable)]
    pub enum Plan {
        Free,
        Paid { cents: u32 },
    }

    #[derive(Wire, Clone, Copy, Debug, PartialEq)]
    #[udi(growable)]
    pub enum Colour {
        Red,
        #[udi(fallback)]
        Unknown,
    }

    pub const NEWEST: Plan = Plan::Paid { cents: 1 };

    #[metalanguage]
    pub trait Users {
        fn echo(users: Vec<User>, last: u8) -> (Vec<User>, u8);
        fn swap(plan: Plan) -> Plan;
        fn paint(colour: Colour) -> Colour;
        fn note(plan: Plan);
    }

    server!(echo);
}

/// It has added fields and variants, and has renamed one of each kind of thing.
pub mod new {
    pub use AccountsHandler as UsersHandler;
    use udi_channels::{Buf, Wire, metalanguage};

    #[derive(Wire, Clone, Debug, Default, PartialEq)]
    #[udi(growable)]
    pub struct Address {
        #[udi(name = "town")]
        pub city: String,
        #[udi(added, default = 44)]
        pub country: u16,
    }

    #[derive(Wire, Clone, Debug, Default, PartialEq)]
    #[udi(growable)]
    pub struct User {
        pub id: u64,
        pub home: Address,
        pub contact: Contact,
        #[udi(added)]
        pub others: Vec<Address>,
        #[udi(added)]
        pub photo: Buf,
        #[udi(added, secret)]
        pub balance: i128,
    }

    #[derive(Wire, Clone, Debug, Default, PartialEq)]
    pub enum Contact {
        #[default]
        #[udi(name = "Nowhere")]
        Unlisted,
        Post(Address),
    }

    #[derive(Wire, Clone, Debug, PartialEq)]
    #[udi(growable)]
    pub enum Plan {
        Free,
        Paid {
            cents: u32,
        },
        #[udi(added)]
        Trial,
        #[udi(added)]
        Team(String, u64),
    }

    #[derive(Wire, Clone, Copy, Debug, PartialEq)]
    #[udi(growable)]
    pub enum Colour {
        Red,
        #[udi(added)]
        Grey(u8),
        #[udi(fallback)]
        Other,
    }

    pub const NEWEST: Plan = Plan::Trial;

    #[metalanguage(name = "users")]
    pub trait Accounts {
        #[op(name = "echo")]
        fn mirror(#[udi(name = "users")] accounts: Vec<User>, last: u8) -> (Vec<User>, u8);
        fn swap(plan: Plan) -> Plan;
        fn paint(colour: Colour) -> Colour;
        fn note(plan: Plan);
    }

    server!(mirror);
}

fn old_user() -> old::User {
    let home = old::Address { town: "Hull".into() };
    old::User { id: 1, contact: old::Contact::Post(home.clone()), home }
}

pub fn new_user(country: u16) -> new::User {
    let home = new::Address { city: "Hull".into(), country };
    new::User { id: 1, contact: new::Contact::Post(home.clone()), home, ..Default::default() }
}

pub fn full_user() -> new::User {
    new::User { others: vec![new_user(2).home], photo: vec![1; 9].into(), balance: -987_654_321, ..new_user(1) }
}

#[track_caller]
fn assert_unknown<T>(outcome: Result<T, Error>) {
    let Err(error @ Error::Unreadable(_)) = outcome else { panic!("it was read, or failed otherwise") };
    assert!(error.to_string().contains("in `swap`, the receiver's Plan has no variant number"), "{error}");
}

pub fn growth(transport: Transport) {
    let (client, server) = transport.try_join::<new::Accounts, old::UsersServer>(Config::new()).unwrap();
    let counters = server.channel().monitor();
    Region::new(old::Server).serve(server).spawn();
    // The longer list goes out of line.
    for count in [2, 200] {
        let echoed = client.mirror(vec![full_user(); count], 9).wait_timeout(LONG);
        assert_eq!(echoed.unwrap(), (vec![new_user(44); count], 9));
    }
    assert_unknown(client.swap(new::Plan::Team("t".into(), 3)).wait_timeout(LONG));
    client.note(new::Plan::Trial).wait_timeout(LONG).unwrap();
    assert_eq!(client.swap(new::Plan::Free).wait_timeout(LONG).unwrap(), new::Plan::Paid { cents: 1 });
    assert_eq!(client.paint(new::Colour::Grey(1)).wait_timeout(LONG).unwrap(), new::Colour::Other);
    assert_eq!(counters.stats().unwrap().refused, 2);

    let (client, server) = transport.try_join::<old::Users, new::AccountsServer>(Config::new()).unwrap();
    Region::new(new::Server).serve(server).spawn();
    assert_eq!(client.echo(vec![old_user(); 2], 9).wait_timeout(LONG).unwrap(), (vec![old_user(); 2], 9));
    assert_unknown(client.swap(old::Plan::Free).wait_timeout(LONG));
    assert_eq!(client.paint(old::Colour::Red).wait_timeout(LONG).unwrap(), old::Colour::Red);

    let (client, server) = transport.join::<new::Accounts>(Config::new());
    Region::new(new::Server).serve(server).spawn();
    assert_eq!(client.mirror(vec![full_user(); 2], 9).wait_timeout(LONG).unwrap(), (vec![full_user(); 2], 9));
    let team = new::Plan::Team("t".into(), 3);
    assert_eq!(client.swap(team.clone()).wait_timeout(LONG).unwrap(), team);
}

/// A module with the metalanguage `shop`.
macro_rules! shop {
    ($module:ident, { $($items:item)* } $($ops:tt)*) => {
        #[allow(dead_code, unused_imports)]
        mod $module {
            use udi_channels::{Archive, Wire, metalanguage};

            $($items)*

            #[metalanguage]
            pub trait Shop { $($ops)* }
        }
    };
}

shop!(left, { #[derive(Wire, Default)] #[udi(growable)] pub struct Item<T> { pub id: T, #[udi(added)] pub price: Option<T> } }
    fn put(item: Item<u32>) -> (););
shop!(right, { #[derive(Wire, Default)] #[udi(growable)] pub struct Item { pub id: u32, #[udi(added)] pub weight: Option<u32> } }
    fn put(item: Item) -> (););

#[test]
fn two_versions_that_have_added_different_things_do_not_misread_each_other() {
    let (client, mut server) = Transport::Threads.try_join::<left::Shop, right::ShopServer>(Config::new()).unwrap();
    let mut call = client.put(left::Item { id: 1, price: Some(5) });
    assert!(server.recv(|_| ()).try_recv().unwrap().is_none());
    let error = call.wait_timeout(LONG).unwrap_err();
    assert!(error.to_string().contains("has added something else where the receiver has `weight`"), "{error}");
}

shop!(wide, { #[derive(Wire)] #[udi(growable)] pub struct Item { pub id: u32, #[udi(added)] pub count: u128 } }
    fn put(item: Item) -> (););
shop!(narrow, { #[derive(Wire)] #[udi(growable)] pub struct Item { pub id: u32, #[udi(added)] pub tax: u32 } }
    fn put(item: Item) -> (););

#[test]
fn nor_do_they_close_their_channel_across_abis() {
    fn refuses<V: OpsVector>(server: &mut End<V>, mut call: impl FnMut() -> Result<(), Error>) {
        eventually(|| server.recv(|_| ()).try_recv().unwrap().is_none() && server.channel().stats().refused == 1);
        assert!(matches!(call(), Err(Error::Unreadable(_))));
    }
    for transport in [Abi::I686, Abi::S390X].map(Transport::Foreign) {
        let (client, mut server) = transport.try_join::<wide::Shop, right::ShopServer>(Config::new()).unwrap();
        let mut call = client.put(wide::Item { id: 1, count: u128::MAX });
        refuses(&mut server, || call.wait_timeout(LONG));
        // On a 32-bit ABI these are as long as each other, and the number is no pointer.
        let (client, mut server) = transport.try_join::<narrow::Shop, right::ShopServer>(Config::new()).unwrap();
        let mut call = client.put(narrow::Item { id: 1, tax: 7 });
        refuses(&mut server, || call.wait_timeout(LONG));
    }
}

macro_rules! named {
    ($module:ident, $version:literal) => {
        shop!($module, {
            #[derive(Wire)] #[udi(names(NONE))] pub struct Code(#[udi(version = $version)] u32);
            impl Code { const NONE: Self = Self(0); }
        } fn put(code: Code););
    };
}

named!(first_codes, 1);
named!(second_codes, 2);

#[test]
fn a_version_counts_on_a_number_with_names() {
    let expected = "`put` differently: in its parameters, `code` has version 1 here and version 2 there";
    assert_refused::<first_codes::Shop, second_codes::ShopServer>(expected);
}

macro_rules! events {
    ($module:ident, $($fields:tt)*) => {
        shop!($module, {
            #[derive(Wire)] pub struct Limits { $($fields)* }
            #[derive(Wire)] pub enum Change { Nothing, Set(#[udi(version = 1)] Limits) }
        } fn put(change: Change););
    };
}

events!(min_first, min: u32, max: u32);
events!(max_first, max: u32, min: u32);

#[test]
fn a_version_has_the_names_in_a_variants_only_field_compared() {
    let expected = "`put` differently: in its parameters, the peer has `max` before `change.Set.min`";
    assert_refused::<min_first::Shop, max_first::ShopServer>(expected);
}

macro_rules! variation {
    ($module:ident, { $($fields:tt)* }, { $($variants:tt)* }, $($op:tt)*) => {
        shop!($module, {
            #[derive(Wire)] pub struct User { $($fields)* }
            #[derive(Wire)] pub enum Fault { $($variants)* }
        } $($op)* fn last() -> u8;);
    };
}

variation!(base, { id: u32, age: u8 }, { Gone, Busy(u8) }, fn user(id: u32) -> Result<User, Fault>;);
variation!(no_age, { id: u32 }, { Gone, Busy(u8) }, fn user(id: u32) -> Result<User, Fault>;);
variation!(swapped, { age: u8, id: u32 }, { Gone, Busy(u8) }, fn user(id: u32) -> Result<User, Fault>;);
variation!(no_busy, { id: u32, age: u8 }, { Gone, Other(u8) }, fn user(id: u32) -> Result<User, Fault>;);
variation!(more, { id: u32, age: u8 }, { Gone, Busy(u8), Late(u8) }, fn user(id: u32) -> Result<User, Fault>;);
variation!(wider, { id: u32, age: u8 }, { Gone, Busy(u8) }, fn user(id: u64) -> Result<User, Fault>;);
variation!(infallible, { id: u32, age: u8 }, { Gone }, fn user(id: u32) -> User;);
variation!(abortable, { id: u32, age: u8 }, { Gone, Busy(u8) }, #[op(abortable)] fn user(id: u32) -> Result<User, Fault>;);

/// What the side `V` is told, on each kind of transport.
#[track_caller]
fn assert_refused<V: OpsVector, Peer: OpsVector>(expected: &str) {
    for transport in [Transport::Trusted, Transport::Link] {
        let error = transport.try_join::<V, Peer>(Config::new()).map(drop).unwrap_err();
        // Either side may be the first to say so.
        let reverse = transport.try_join::<Peer, V>(Config::new()).map(drop).unwrap_err();
        let said = format!("{error}\n{reverse}");
        assert!(said.contains(expected) && !said.contains("_ack") && !said.contains("_nak"), "{said}");
    }
    let (theirs, _peer) = udi_channels::channel::<Peer::Peer>();
    let error = udi_channels::LooseEnd::from(theirs).typed::<V>().map(drop).unwrap_err();
    assert_eq!(error.to_string(), format!("the peer declares the op {expected}"));
}

#[test]
fn a_refusal_names_the_users_op_and_what_differs() {
    let user = |difference: &str| format!("`user` differently: {difference}");
    assert_refused::<base::Shop, no_age::ShopServer>(&user("in what it returns, the peer lacks `value.age`"));
    assert_refused::<no_age::Shop, base::ShopServer>(&user("the difference is in what it returns"));
    assert_refused::<base::Shop, swapped::ShopServer>(&user(
        "in what it returns, the peer has `age` before `value.id`",
    ));
    assert_refused::<base::Shop, no_busy::ShopServer>(&user("the difference is in its error"));
    assert_refused::<more::Shop, base::ShopServer>(&user("in its error, the peer lacks the variant `Late` of `error`"));
    assert_refused::<base::Shop, wider::ShopServer>(&user("in its parameters, `id` is u32 here and u64 there"));
    assert_refused::<base::Shop, infallible::ShopServer>(&user("the peer's has no error type"));
    assert_refused::<infallible::Shop, base::ShopServer>(&user("only the peer's has an error type"));
    assert_refused::<base::Shop, abortable::ShopServer>(&user("only one side has it as abortable"));
}

macro_rules! orders {
    ($module:ident, $version:literal, $($fields:tt)*) => {
        shop!($module, {
            #[derive(rkyv::Archive, rkyv::Serialize)] pub struct Line { $($fields)* }
            #[derive(rkyv::Archive, rkyv::Serialize)] pub struct Order { lines: Vec<Line> }
        } fn order(#[udi(version = $version)] order: Archive<'_, Order>););
    };
}

orders!(two_fields, 1, item: u32, count: u32);
orders!(three_fields, 2, item: u32, count: u32, price: u32);

#[test]
fn archives_of_different_versions_are_refused() {
    let expected = "`order` differently: in its parameters, `order` has version 2 here and version 1 there";
    assert_refused::<three_fields::Shop, two_fields::ShopServer>(expected);
}

shop!(conditional, {}
    fn first(#[cfg(not(test))] gone: NoSuchType, kept: u8) -> u8;
    #[cfg(not(test))] fn gone(gone: NoSuchType) -> Result<u8, u8>;
    #[cfg(test)] #[cfg(unix)] #[cfg_attr(test, op(abortable))] fn second() -> u8;);
shop!(unconditional, {} fn first(kept: u8) -> u8; #[op(abortable)] fn second() -> u8;);

#[test]
fn what_cfg_leaves_out_was_never_declared() {
    let hello = |meta| udi_channels::handshake::Hello::new(meta, 1).unwrap();
    assert_eq!(hello(conditional::Shop::meta_info()), hello(unconditional::Shop::meta_info()));
}
