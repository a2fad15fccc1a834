//! Refusing what we do not understand, under the names that e2fsprogs uses.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use crate::format::{self, JournalSuperblock, Superblock};
use crate::{Error, PAGE_SIZE};

/// One word of feature bits.
struct Word {
    supported: u32,
    names: &'static [(u32, &'static str)],
    /// Goes before the number of a bit that has no name.
    prefix: &'static str,
}

const INCOMPAT: Word = Word {
    supported: format::INCOMPAT_FILETYPE | format::INCOMPAT_RECOVER,
    names: &[
        (0x1, "compression"),
        (0x8, "journal_dev"),
        (0x10, "meta_bg"),
        (0x40, "extent"),
        (0x80, "64bit"),
        (0x100, "mmp"),
        (0x200, "flex_bg"),
        (0x400, "ea_inode"),
        (0x1000, "dirdata"),
        (0x2000, "metadata_csum_seed"),
        (0x4000, "large_dir"),
        (0x8000, "inline_data"),
        (0x1_0000, "encrypt"),
        (0x2_0000, "casefold"),
    ],
    prefix: "FEATURE_I",
};

const RO_COMPAT: Word = Word {
    supported: format::RO_COMPAT_SPARSE_SUPER | format::RO_COMPAT_LARGE_FILE,
    names: &[
        (0x8, "huge_file"),
        (0x10, "uninit_bg"),
        (0x20, "dir_nlink"),
        (0x40, "extra_isize"),
        (0x100, "quota"),
        (0x200, "bigalloc"),
        (0x400, "metadata_csum"),
        (0x800, "replica"),
        (0x1000, "read-only"),
        (0x2000, "project"),
        (0x4000, "shared_blocks"),
        (0x8000, "verity"),
        (0x1_0000, "orphan_present"),
    ],
    prefix: "FEATURE_R",
};

const JOURNAL_COMPAT: Word = Word {
    supported: 0,
    names: &[(0x1, "journal_checksum")],
    prefix: "journal FEATURE_C",
};

const JOURNAL_INCOMPAT: Word = Word {
    supported: format::JOURNAL_INCOMPAT_REVOKE,
    names: &[
        (0x2, "journal_64bit"),
        (0x4, "journal_async_commit"),
        (0x8, "journal_checksum_v2"),
        (0x10, "journal_checksum_v3"),
        (0x20, "fast_commit"),
    ],
    prefix: "journal FEATURE_I",
};

const JOURNAL_RO_COMPAT: Word = Word {
    supported: 0,
    names: &[],
    prefix: "journal FEATURE_R",
};

impl Word {
    fn unsupported(&self, bits: u32) -> impl Iterator<Item = String> {
        let name = |shift: u32| match self.names.iter().find(|known| known.0 == 1u32 << shift) {
            Some(&(_, name)) => name.into(),
            None => format!("{}{shift}", self.prefix),
        };
        (0..u32::BITS)
            .filter(move |shift| (bits & !self.supported) >> shift & 1 != 0)
            .map(name)
    }
}

pub fn check(superblock: &Superblock) -> Result<(), Error> {
    let mut names: Vec<String> = INCOMPAT
        .unsupported(superblock.incompat.get())
        .chain(RO_COMPAT.unsupported(superblock.ro_compat.get()))
        .collect();
    if superblock.log_block_size > (PAGE_SIZE as u32 / format::MIN_BLOCK_SIZE).ilog2() {
        names.push("blocks over 4 KiB".into());
    }
    if superblock.revision != 1 {
        names.push(format!("revision {}", superblock.revision));
    }
    if superblock.compat.get() & format::COMPAT_HAS_JOURNAL == 0 {
        names.push("^has_journal (no journal)".into());
    } else if superblock.journal_inode == 0 {
        names.push("an external journal".into());
    }
    refuse(names)
}

pub fn check_journal(superblock: &JournalSuperblock) -> Result<(), Error> {
    if superblock.header.kind == format::JOURNAL_SUPERBLOCK_V1 {
        return Err(Error::Unsupported("a version 1 journal".into()));
    }
    let names = JOURNAL_COMPAT
        .unsupported(superblock.compat.get())
        .chain(JOURNAL_INCOMPAT.unsupported(superblock.incompat.get()))
        .chain(JOURNAL_RO_COMPAT.unsupported(superblock.ro_compat.get()));
    refuse(names.collect())
}

fn refuse(names: Vec<String>) -> Result<(), Error> {
    if names.is_empty() {
        Ok(())
    } else {
        Err(Error::Unsupported(names.join(", ")))
    }
}
