//! From registers to typed arguments, and from results back.

use super::prelude::*;

pub trait Argument {
    fn from_register(value: u64) -> Self;
}

pub trait Return {
    fn into_register(self) -> u64;
}

/// A narrower argument ignores the register's upper bits, as on Linux.
macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Argument for $type {
            fn from_register(value: u64) -> Self {
                value as Self
            }
        }

        impl Return for $type {
            fn into_register(self) -> u64 {
                self as u64
            }
        }
    )*};
}

integers!(u32, i32, u64, i64, usize);

impl Argument for Fd {
    fn from_register(value: u64) -> Self {
        Self(value as i32)
    }
}

impl<T> Argument for UserPtr<T> {
    fn from_register(value: u64) -> Self {
        Self::new(value)
    }
}

impl Return for () {
    fn into_register(self) -> u64 {
        0
    }
}

impl Return for Fd {
    fn into_register(self) -> u64 {
        self.0 as u64
    }
}

impl Return for Pid {
    fn into_register(self) -> u64 {
        self.0.into()
    }
}

/// -1 stands for no id.
macro_rules! ids {
    ($($type:ident),*) => {$(
        impl Argument for Option<$type> {
            fn from_register(value: u64) -> Self {
                (value as u32 != u32::MAX).then_some($type(value as u32))
            }
        }
    )*};
}

ids!(Uid, Gid);
