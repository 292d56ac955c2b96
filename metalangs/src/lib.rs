//! UDI's five standard metalanguages, and the management [`agent`] that builds stacks of drivers.
//!
//! They are declared with the public macro alone, and their frames match UDI's C structs. Names
//! lose their `udi_` prefix; the C names work in the documentation's search.

#![forbid(unsafe_code)]

/// A number with names for some of its values. Others pass through, as UDI allows.
macro_rules! open_enum {
    ($(#[$doc:meta])* $name:ident($raw:ty) { $($(#[$value_doc:meta])* $value:ident = $number:expr,)* }) => {
        $(#[$doc])*
        #[derive(udi_channels::Wire, Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[udi(names($($value),*))]
        pub struct $name(pub $raw);

        impl $name {
            $($(#[$value_doc])* pub const $value: Self = Self($number);)*
        }
    };
}

/// A set of bits. Unknown ones pass through.
macro_rules! flags {
    ($(#[$doc:meta])* $name:ident($raw:ty) { $(#[doc = $flag_doc:literal] $flag:ident = $bits:expr,)* }) => {
        $(#[$doc])*
        #[derive(udi_channels::Wire, Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[udi(flags($($flag),*))]
        pub struct $name($raw);

        bitflags::bitflags! {
            impl $name: $raw {
                $(#[doc = $flag_doc] const $flag = $bits;)*
            }
        }
    };
}

pub mod agent;
pub mod bridge;
pub mod gio;
pub mod management;
pub mod nic;
pub mod scsi;

use udi_channels::OpsVector;
use udi_channels::template::MetaInfo;

/// The tables of all five metalanguages.
pub fn all() -> [&'static MetaInfo; 5] {
    [
        management::Agent::meta_info(),
        gio::Client::meta_info(),
        bridge::Device::meta_info(),
        nic::NdCtrl::meta_info(),
        scsi::Peripheral::meta_info(),
    ]
}
