//! Sets, queues and maps. Each travels as a `Vec` of its items or pairs, so one kind can be swapped
//! for another. Of two equal keys from a peer, the later counts.
//!
//! A hashed collection may be measured in one order and written in another, as when a mapping makes
//! it twice. So the frame is rounded up after its objects.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::Vec;
#[cfg(feature = "std")]
use {
    core::hash::{BuildHasher, Hash},
    std::collections::{HashMap, HashSet},
};

use super::{Borrows, Label, Lend, Wire, list};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

/// The fewest items for which a collection may take room: a node of a B-tree has this many.
const NODE: usize = 11;

/// `$part` is an item, or a key and a value. The first must meet `$key_bounds`.
macro_rules! collection {
    ($name:ident<$($part:ident $variable:ident),* $(; $hasher:ident)?>, $key:ident: $($key_bounds:tt)*) => {
        #[allow(unused_parens, reason = "an item alone is no tuple")]
        impl<$($part: Wire,)* $($hasher: BuildHasher + Default + 'static)?> Wire for $name<$($part,)* $($hasher)?>
        where
            for<'a> $key::View<'a>: $($key_bounds)*,
            $key::Owned: $($key_bounds)*,
        {
            type View<'a> = $name<$($part::View<'a>,)* $($hasher)?>;
            type Owned = $name<$($part::Owned,)* $($hasher)?>;
            const LAYOUT: LayoutBuf = Vec::<($($part),*)>::LAYOUT;
            const NULLABLE: bool = true;
            const DIRECT: bool = <($($part),*)>::DIRECT;

            fn own(view: Self::View<'_>) -> Self::Owned {
                view.into_iter().map(<($($part),*)>::own).collect()
            }

            fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
                for ($($variable),*) in view {
                    $($part::note_borrows($variable, borrows);)*
                }
            }

            fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
                collection!(@restore copy, borrows, ($($part),*) $(, $hasher)?)
            }

            fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
                list::measure_object::<($($part),*)>(view.len(), size)?;
                for ($($variable),*) in view {
                    $($part::measure($variable, size)?;)*
                }
                collection!(@if_hashed $($hasher)? => size.round_up());
                Ok(())
            }

            fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                list::put_object::<($($part),*), _>(view.into_iter(), writer, cursor, <($($part),*)>::put)?;
                collection!(@if_hashed $($hasher)? => writer.round_up()?);
                Ok(())
            }

            fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
                let items = Vec::<($($part),*)>::get(reader, cursor)?;
                if !items.is_empty() {
                    reader.allow_list(items.len().max(NODE), size_of_val(&items[0]))?;
                }
                Ok(items.into_iter().collect())
            }

            fn label(name: &str, labels: &mut Vec<Label>) {
                Vec::<($($part),*)>::label(name, labels);
            }
        }

        #[allow(unused_parens, reason = "an item alone is no tuple")]
        impl<$($part: Lend,)* $($hasher: BuildHasher + Default + 'static)?> Lend for $name<$($part,)* $($hasher)?>
        where
            for<'a> $key::View<'a>: $($key_bounds)*,
            $key::Owned: $($key_bounds)*,
        {
            fn lend(owned: &Self::Owned) -> Self::View<'_> {
                owned.iter().map(|($($variable),*)| ($($part::lend($variable)),*)).collect()
            }

            fn put_lent(owned: &Self::Owned, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                list::put_object::<($($part),*), _>(owned.iter(), writer, cursor, |($($variable),*), writer, cursor| {
                    $($part::put_lent($variable, writer, cursor)?;)*
                    Ok(())
                })?;
                collection!(@if_hashed $($hasher)? => writer.round_up()?);
                Ok(())
            }
        }
    };
    (@if_hashed => $action:expr) => {};
    (@if_hashed $hasher:ident => $action:expr) => {
        $action
    };
    (@restore $copy:ident, $borrows:ident, $item:ty) => {
        $copy.into_iter().map(|item| <$item>::restore(item, $borrows)).collect()
    };
    (@restore $copy:ident, $borrows:ident, $item:ty, $hasher:ident) => {
        in_frame_order::<$item>($copy, $borrows)?.into_iter().map(|item| <$item>::restore(item, $borrows)).collect()
    };
}

/// A copy of a hashed collection has another order than that in which its borrows were noted. This
/// finds that again from where the items lie in the frame. It cannot if they borrow anything else.
#[cfg(feature = "std")]
fn in_frame_order<'c, T: Wire>(
    copy: impl IntoIterator<Item = T::View<'c>>,
    borrows: &Borrows<'_>,
) -> Option<Vec<T::View<'c>>> {
    let mut placed = Vec::new();
    for item in copy {
        let mut own = Borrows::default();
        T::note_borrows(&item, &mut own);
        placed.push((own.offset_in_frame_of(borrows)?, item));
    }
    placed.sort_by_key(|(offset, _)| *offset);
    Some(placed.into_iter().map(|(_, item)| item).collect())
}

collection!(VecDeque<T item>, T: Sized);
collection!(BTreeSet<T item>, T: Ord);
collection!(BTreeMap<K key, V value>, K: Ord);
#[cfg(feature = "std")]
collection!(HashSet<T item; S>, T: Eq + Hash);
#[cfg(feature = "std")]
collection!(HashMap<K key, V value; S>, K: Eq + Hash);
