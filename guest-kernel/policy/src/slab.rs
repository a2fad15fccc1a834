//! A table with small, reused indices that grows without moving its entries.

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

enum Slot<T> {
    Used(T),
    Free { next: Option<usize> },
}

/// Indexing with a key that was removed is a bug in the caller, and panics.
pub struct Slab<K, T> {
    chunks: Vec<Vec<Slot<T>>>,
    slots: usize,
    free: Option<usize>,
    key: PhantomData<K>,
}

impl<K: Key, T> Slab<K, T> {
    pub fn new() -> Self {
        Self {
            chunks: Vec::new(),
            slots: 0,
            free: None,
            key: PhantomData,
        }
    }

    pub fn insert(&mut self, value: T) -> K {
        let index = self.free.unwrap_or_else(|| self.grow());
        if let Slot::Free { next } = self.replace(index, Slot::Used(value)) {
            self.free = next;
        }
        K::from_index(index)
    }

    pub fn remove(&mut self, key: K) {
        let old = self.replace(key.to_index(), Slot::Free { next: self.free });
        assert!(matches!(old, Slot::Used(_)), "an id was removed twice");
        self.free = Some(key.to_index());
    }

    pub fn get(&self, key: K) -> Option<&T> {
        match self
            .chunks
            .get(key.to_index() / CHUNK)?
            .get(key.to_index() % CHUNK)?
        {
            Slot::Used(value) => Some(value),
            Slot::Free { .. } => None,
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = K> {
        (0..self.slots)
            .filter(|&index| self.get(K::from_index(index)).is_some())
            .map(K::from_index)
    }

    fn grow(&mut self) -> usize {
        let index = self.slots;
        if index.is_multiple_of(CHUNK) {
            self.chunks.push(Vec::with_capacity(CHUNK));
        }
        self.chunks[index / CHUNK].push(Slot::Free { next: None });
        self.slots += 1;
        index
    }

    fn replace(&mut self, index: usize, slot: Slot<T>) -> Slot<T> {
        core::mem::replace(&mut self.chunks[index / CHUNK][index % CHUNK], slot)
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
        match &mut self.chunks[key.to_index() / CHUNK][key.to_index() % CHUNK] {
            Slot::Used(value) => value,
            Slot::Free { .. } => panic!("an id was used after its removal"),
        }
    }
}
