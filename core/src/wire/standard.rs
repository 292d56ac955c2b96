//! Small values of the standard library, as numbers and structs of them.

use alloc::vec::Vec;
use core::marker::PhantomData;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use core::num::NonZero;
use core::ops::{Range, RangeInclusive};
use core::time::Duration;

use super::{Borrows, Label, Lend, Names, SelfContained, Wire};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// Implements `Wire` for a type that travels as `$sent`: a struct with these fields, or one element with this meaning.
macro_rules! standard {
    (@generic [$($generics:tt)*] $type:ty { $($field:ident: $member:ty),* }, $to:expr, $from:expr) => {
        standard!(@impl [$($generics)*] $type, ($($member,)*), record, $to, $from, |name, labels| {
            #[allow(unused_mut, reason = "there may be no fields")]
            let mut members = Vec::new();
            $(<$member>::label(stringify!($field), &mut members);)*
            Label::record(name, members, labels);
        });
    };
    (@impl [$($generics:tt)*] $type:ty, $sent:ty, $wrap:ident, $to:expr, $from:expr, |$name:ident, $labels:ident| $label:block) => {
        impl<$($generics)*> Wire for $type {
            type View<'a> = Self;
            type Owned = Self;
            const LAYOUT: LayoutBuf = <$sent>::LAYOUT.$wrap();
            const DIRECT: bool = <$sent>::DIRECT;

            #[inline]
            fn own(view: Self) -> Self {
                view
            }

            fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
                Some(copy)
            }

            #[inline]
            fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
                let to: fn(&Self) -> $sent = $to;
                <$sent>::measure(&to(view), size)
            }

            #[inline]
            fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                let to: fn(&Self) -> $sent = $to;
                <$sent>::put(to(&view), writer, &mut Cursor::at(cursor.place(const { Self::LAYOUT.extent() })))
            }

            #[inline]
            fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
                let from: fn($sent) -> Option<Self> = $from;
                let sent = <$sent>::get(reader, &mut Cursor::at(cursor.place(const { Self::LAYOUT.extent() })))?;
                from(sent).ok_or_else(|| reader.reject::<Self>(&"it is out of range"))
            }

            fn label($name: &str, $labels: &mut Vec<Label>) $label
        }

        impl<$($generics)*> Lend for $type {
            #[inline]
            fn lend(owned: &Self) -> Self {
                owned.clone()
            }
        }
    };
    ($type:ty { $($fields:tt)* }, $to:expr, $from:expr) => {
        standard!(@generic [] $type { $($fields)* }, $to, $from);
    };
    ($type:ty as $sent:ty, $meaning:literal, $to:expr, $from:expr) => {
        standard!(@impl [] $type, $sent, item, $to, $from, |name, labels| {
            labels.push(Label { names: Names::Meaning($meaning), ..Label::new(name) });
        });
    };
}

macro_rules! non_zero {
    ($($number:ty),*) => {$(
        standard!(NonZero<$number> as $number, "non-zero", |number| number.get(), NonZero::new);
    )*};
}

non_zero!(u8, i8, u16, i16, u32, i32, u64, i64, u128, i128, usize, isize);
standard!(char as u32, "char", |letter| u32::from(*letter), char::from_u32);
standard!(Ipv4Addr as [u8; 4], "IPv4", Ipv4Addr::octets, |octets| Some(octets.into()));
standard!(Ipv6Addr as [u8; 16], "IPv6", Ipv6Addr::octets, |octets| Some(octets.into()));
#[cfg(feature = "uuid")]
standard!(uuid::Uuid as [u8; 16], "UUID", |id| id.into_bytes(), |bytes| Some(Self::from_bytes(bytes)));

standard!(
    @generic [T: SelfContained + Clone] Range<T> { start: T, end: T },
    |range| (range.start.clone(), range.end.clone()),
    |(start, end)| Some(start..end)
);
standard!(
    @generic [T: SelfContained + Clone] RangeInclusive<T> { first: T, last: T },
    |range| range.clone().into_inner(),
    |(first, last)| Some(first..=last)
);
standard!(@generic [T: ?Sized + 'static] PhantomData<T> {}, |_| (), |()| Some(PhantomData));
standard!(Duration { secs: u64, nanos: u32 }, |duration| (duration.as_secs(), duration.subsec_nanos()), |(
    secs,
    nanos,
)| (nanos
    < NANOS_PER_SECOND)
    .then(|| Self::new(secs, nanos)));
standard!(
    IpAddr { is_v6: bool, octets: [u8; 16] },
    |address| match address {
        Self::V4(v4) => (false, v4.to_ipv6_mapped().octets()),
        Self::V6(v6) => (true, v6.octets()),
    },
    |(is_v6, octets)| if is_v6 { Some(octets.into()) } else { Ipv6Addr::from(octets).to_ipv4_mapped().map(Self::V4) }
);
standard!(SocketAddrV4 { ip: Ipv4Addr, port: u16 }, |address| (*address.ip(), address.port()), |(ip, port)| Some(
    Self::new(ip, port)
));
standard!(
    SocketAddrV6 { ip: Ipv6Addr, port: u16, flowinfo: u32, scope_id: u32 },
    |address| (*address.ip(), address.port(), address.flowinfo(), address.scope_id()),
    |(ip, port, flowinfo, scope_id)| Some(Self::new(ip, port, flowinfo, scope_id))
);
standard!(
    SocketAddr { ip: IpAddr, port: u16, flowinfo: u32, scope_id: u32 },
    |address| match address {
        Self::V4(_) => (address.ip(), address.port(), 0, 0),
        Self::V6(v6) => (address.ip(), address.port(), v6.flowinfo(), v6.scope_id()),
    },
    |(ip, port, flowinfo, scope_id)| Some(match ip {
        IpAddr::V4(_) => Self::new(ip, port),
        IpAddr::V6(ip) => SocketAddrV6::new(ip, port, flowinfo, scope_id).into(),
    })
);

#[cfg(feature = "std")]
mod system_time {
    use std::time::{SystemTime, UNIX_EPOCH};

    use super::*;

    /// The seconds since 1970, rounded down, and the nanoseconds after those.
    fn split(time: &SystemTime) -> (i64, u32) {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        (nanos.div_euclid(NANOS_PER_SECOND.into()) as i64, nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32)
    }

    fn join((secs, nanos): (i64, u32)) -> Option<SystemTime> {
        let whole = Duration::from_secs(secs.unsigned_abs());
        let second = if secs < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) }?;
        second.checked_add(Duration::from_nanos(nanos.into())).filter(|_| nanos < NANOS_PER_SECOND)
    }

    standard!(SystemTime { unix_secs: i64, nanos: u32 }, split, join);
}
