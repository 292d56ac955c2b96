//! A first-in, first-out queue from which any item can be taken in constant time.

use slab::Slab;

/// Memory for up to this many items is kept when the list empties.
const KEPT: usize = 64;

pub(super) struct List<T> {
    nodes: Slab<Node<T>>,
    first: Option<u32>,
    last: Option<u32>,
}

struct Node<T> {
    item: T,
    previous: Option<u32>,
    next: Option<u32>,
}

impl<T> List<T> {
    pub(super) fn new() -> Self {
        Self { nodes: Slab::new(), first: None, last: None }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Adds an item at the back, and gives its place.
    pub(super) fn push(&mut self, item: T) -> u32 {
        let place = self.nodes.insert(Node { item, previous: self.last, next: None }) as u32;
        match self.last.replace(place) {
            Some(last) => self.nodes[last as usize].next = Some(place),
            None => self.first = Some(place),
        }
        place
    }

    /// The place of the item at the front.
    pub(super) fn first(&self) -> Option<u32> {
        self.first
    }

    pub(super) fn get(&self, place: u32) -> &T {
        &self.nodes[place as usize].item
    }

    pub(super) fn remove(&mut self, place: u32) -> T {
        let Node { item, previous, next } = self.nodes.remove(place as usize);
        match previous {
            Some(previous) => self.nodes[previous as usize].next = next,
            None => self.first = next,
        }
        match next {
            Some(next) => self.nodes[next as usize].previous = previous,
            None => self.last = previous,
        }
        item
    }

    /// Each item and its place, in no particular order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        self.nodes.iter().map(|(place, node)| (place as u32, &node.item))
    }

    /// Gives back the memory of a burst.
    pub(super) fn trim(&mut self) {
        if self.is_empty() && self.nodes.capacity() > KEPT {
            self.nodes = Slab::new();
        }
    }
}
