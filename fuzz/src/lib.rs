//! The bodies of the fuzz targets. Each takes any bytes, and panics if it finds a bug.
//!
//! Bytes are turned into something nearly valid: steps of a driver, or damage to a sound sample.
//! So the targets need no corpus, and random bytes make a useful test without libFuzzer.

#![forbid(unsafe_code)]

extern crate alloc;

mod avi;
mod damage;
mod devices;
mod elf;
mod ext3;
mod records;
mod spec;

use arbitrary::{Arbitrary, Unstructured};

pub use self::avi::avi;
pub use self::devices::{block, console, files, gpu, input, network, sound};
pub use self::elf::elf;
pub use self::ext3::ext3;
pub use self::records::records;
pub use self::spec::spec;

/// Makes a program of a target. Without libFuzzer, it runs the files that its arguments name.
#[macro_export]
macro_rules! target {
    ($name:ident) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|bytes: &[u8]| $crate::$name(bytes));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            let mut paths = std::env::args_os().skip(1);
            paths.try_for_each(|path| std::fs::read(path).map(|bytes| $crate::$name(&bytes)))
        }
    };
}

/// As many values as `bytes` make.
fn values<'a, T: Arbitrary<'a>>(bytes: &'a [u8]) -> impl Iterator<Item = T> {
    let mut rest = Unstructured::new(bytes);
    std::iter::from_fn(move || (!rest.is_empty()).then(|| rest.arbitrary().ok())?)
}

/// A number that is often small, and often at an edge.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Number {
    Zero,
    Tiny(bool),
    Small(u8),
    NearPower { shift: u8, below: bool },
    NearMost(u8),
    Any(u64),
}

impl Number {
    fn get(self) -> u64 {
        match self {
            Self::Zero => 0,
            Self::Tiny(two) => 1 + u64::from(two),
            Self::Small(number) => number.into(),
            Self::NearPower { shift, below } => (1 << (shift % 64)) - u64::from(below),
            Self::NearMost(less) => u64::MAX - u64::from(less),
            Self::Any(number) => number,
        }
    }
}

#[cfg(test)]
mod tests {
    /// A test for each target: so many seeded inputs, of up to so many bytes.
    macro_rules! quick {
        ($($target:ident: $runs:literal, $len:literal;)*) => {$(
            #[test]
            fn $target() {
                for seed in 0..$runs {
                    let mut random = fastrand::Rng::with_seed(seed);
                    let mut bytes = vec![0; random.usize(..$len)];
                    random.fill(&mut bytes);
                    let outcome = std::panic::catch_unwind(|| super::$target(&bytes));
                    assert!(outcome.is_ok(), "with seed {seed}");
                }
            }
        )*};
    }

    quick! {
        block: 150, 1000;
        files: 150, 3000;
        network: 150, 3000;
        gpu: 150, 2000;
        console: 150, 1000;
        input: 150, 1000;
        sound: 150, 2000;
        spec: 1000, 100;
        elf: 5000, 100;
        ext3: 150, 60;
        avi: 2000, 100;
        records: 2000, 100;
    }
}
