//! A table with small, reused indices that grows without moving its entries, and gives back the room of
//! those that have gone.

use alloc::vec::Vec;
use core::marker::PhantomData;
use core::ops::{Index, IndexMut};

/// Entries in each allocation.
const CHUNK: usize = 16;

/// A typed index into a [`Slab`].
pub trait Key: Copy {
    fn from_index(index: usize) -> Self;
    fn to_index(self) -> usize;
}

/// Indexing with a key that was removed is a bug in the caller, and panics.
pub struct Slab<K, T> {
    /// One with no entries is empty.
    chunks: Vec<Vec<Option<T>>>,
    slots: usize,
    free: Vec<usize>,
    key: PhantomData<K>,
}

impl<K: Key, T> Slab<K, T> {
    pub fn new() -> Self {
        Self {
            chunks: Vec::new(),
            slots: 0,
            free: Vec::new(),
            key: PhantomData,
        }
    }

    pub fn insert(&mut self, value: T) -> K {
        let index = self.free.pop().unwrap_or(self.slots);
        self.slots = self.slots.max(index + 1);
        self.chunks
            .resize_with(self.slots.div_ceil(CHUNK), Vec::new);
        let chunk = &mut self.chunks[index / CHUNK];
        chunk.resize_with(CHUNK, || None);
        chunk[index % CHUNK] = Some(value);
        K::from_index(index)
    }

    pub fn remove(&mut self, key: K) {
        let old = self.slot(key).and_then(Option::take);
        assert!(old.is_some(), "an id was removed twice");
        self.free.push(key.to_index());
        let chunk = &mut self.chunks[key.to_index() / CHUNK];
        if chunk.iter().all(Option::is_none) {
            *chunk = Vec::new();
        }
    }

    pub fn get(&self, key: K) -> Option<&T> {
        self.chunks
            .get(key.to_index() / CHUNK)?
            .get(key.to_index() % CHUNK)?
            .as_ref()
    }

    pub fn keys(&self) -> impl Iterator<Item = K> {
        (0..self.slots)
            .filter(|&index| self.get(K::from_index(index)).is_some())
            .map(K::from_index)
    }

    fn slot(&mut self, key: K) -> Option<&mut Option<T>> {
        self.chunks
            .get_mut(key.to_index() / CHUNK)?
            .get_mut(key.to_index() % CHUNK)
    }
}

impl<K: Key, T> Index<K> for Slab<K, T> {
    type Output = T;

    fn index(&self, key: K) -> &T {
        self.get(key).expect("no id is used after its removal")
    }
}

impl<K: Key, T> IndexMut<K> for Slab<K, T> {
    fn index_mut(&mut self, key: K) -> &mut T {
        self.slot(key)
            .and_then(Option::as_mut)
            .expect("no id is used after its removal")
    }
}
