//! Values that a reader has built, and lends as if they lay in the frame.

use alloc::alloc::{Layout, dealloc};
use alloc::boxed::Box;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::any::Any;
use core::cell::OnceCell;
use core::fmt::Display;
use core::ptr::NonNull;

/// A list that only grows, so that what it holds can be borrowed meanwhile. It lives as long as a call is read.
#[derive(Default)]
pub struct Keep(OnceCell<Box<Node>>);

struct Node {
    value: Box<dyn Any>,
    next: Keep,
}

/// The memory of a `Vec` whose items need no drop, and may have a lifetime.
struct Allocation {
    start: NonNull<u8>,
    layout: Layout,
}

/// Why a value was rejected. A `FrameError` has no room for that.
struct Reason(String);

impl Keep {
    /// Adds `value` at the end. Gives it, and the new end.
    pub fn push<T: Any>(&self, value: T) -> (&T, &Self) {
        let mut end = self;
        while let Some(node) = end.0.get() {
            end = &node.next;
        }
        let node = end.0.get_or_init(|| Box::new(Node { value: Box::new(value), next: Self::default() }));
        (node.value.downcast_ref().expect("the node was made of a `T` just now"), &node.next)
    }

    pub(super) fn push_copies<'a, T: Copy + 'a>(&'a self, items: Vec<T>) -> (&'a [T], &'a Self) {
        let items = NonNull::from(Box::leak(items.into_boxed_slice()));
        // SAFETY: the items are valid, and their memory is freed only with `self`, which is borrowed for `'a`.
        let kept = unsafe { items.as_ref() };
        (kept, self.push(Allocation { start: items.cast(), layout: Layout::for_value(kept) }).1)
    }

    pub(super) fn explain(&self, why: &dyn Display) {
        self.push(Reason(why.to_string()));
    }

    /// Why a value was [`Rejected`](super::FrameError::Rejected).
    pub fn reason(&self) -> Option<&str> {
        let nodes = core::iter::successors(self.0.get(), |node| node.next.0.get());
        nodes.filter_map(|node| node.value.downcast_ref::<Reason>()).map(|reason| &*reason.0).next()
    }
}

impl Drop for Keep {
    #[inline]
    fn drop(&mut self) {
        if let first @ Some(_) = self.0.take() {
            drop_in_turn(first);
        }
    }
}

/// A long list would overflow the stack if each node dropped the next.
#[cold]
#[inline(never)]
fn drop_in_turn(mut next: Option<Box<Node>>) {
    while let Some(mut node) = next {
        next = node.next.0.take();
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        if self.layout.size() > 0 {
            // SAFETY: a box of this layout had it from the global allocator, and was leaked.
            unsafe { dealloc(self.start.as_ptr(), self.layout) };
        }
    }
}
