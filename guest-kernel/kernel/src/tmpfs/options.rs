//! The options with which a tmpfs is mounted.

use crate::prelude::*;
use crate::vfs::{FileType, NewInode};

pub(super) struct Options {
    pub pages: Option<usize>,
    pub root: NewInode<'static>,
}

/// The pages in a size such as `64m`, or `50%` of memory. 0 stands for no limit of its own.
fn pages(size: &str) -> Option<usize> {
    let (digits, unit) = size.split_at(
        size.find(|it: char| !it.is_ascii_digit())
            .unwrap_or(size.len()),
    );
    let unit = match unit {
        "" => 1,
        "k" | "K" => 1 << 10,
        "m" | "M" => 1 << 20,
        "g" | "G" => 1 << 30,
        "%" => redline_machine::total_frames() * PAGE_SIZE / 100,
        _ => return None,
    };
    let bytes = digits.parse::<usize>().ok()?.checked_mul(unit)?;
    Some(if bytes == 0 {
        usize::MAX
    } else {
        bytes.div_ceil(PAGE_SIZE)
    })
}

impl Options {
    pub fn parse(text: &str) -> Result<Self> {
        let root = NewInode {
            file_type: FileType::Directory,
            permissions: 0o1777,
            ..NewInode::default()
        };
        let mut options = Self { pages: None, root };
        let mut all = text.split(',').filter(|option| !option.is_empty());
        all.try_for_each(|option| options.set(option))
            .ok_or(EINVAL)
            .and(Ok(options))
    }

    fn set(&mut self, option: &str) -> Option<()> {
        match option.split_once('=')? {
            ("size", size) => self.pages = Some(pages(size)?),
            ("mode", mode) => self.root.permissions = u32::from_str_radix(mode, 8).ok()? & 0o7777,
            ("uid", id) => self.root.uid = Uid(id.parse().ok()?),
            ("gid", id) => self.root.gid = Gid(id.parse().ok()?),
            _ => return None,
        }
        Some(())
    }
}
