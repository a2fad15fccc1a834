//! Listing a folder: its lower names, and then those that only the upper layer has. In that order a
//! file that is copied up meanwhile is listed once.

use super::{LOWER_NUMBERS, Merged, is_whiteout};
use crate::prelude::*;
use crate::sched::checkpoint;
use crate::vfs::{Entry, FileType};

/// Added to the positions of each layer. Position 0 is the start of the lower one.
const UPPER: u64 = 1;
const LOWER: u64 = 1 << 32;

impl Merged {
    pub(super) async fn list(&self, position: u64) -> Result<Vec<Entry>> {
        let (mut position, mut listed) = (if position == 0 { LOWER } else { position }, Vec::new());
        while listed.is_empty() {
            let (layer, base) = match position {
                LOWER.. => (self.lower(), LOWER),
                _ => (self.upper.get().cloned(), UPPER),
            };
            let entries = match layer {
                Some(layer) => layer.entries(position - base).await,
                None => Ok(Vec::new()),
            };
            let entries = entries
                .or_else(|error| ensure(self.is_closed_below(error), error).map(|()| Vec::new()))?;
            // This is how ext4 marks the end, and nothing can be added to it.
            let after = |it: &Entry| {
                if it.next == i64::MAX as u64 {
                    UPPER
                } else {
                    base + it.next
                }
            };
            position = match entries.last() {
                Some(last) => after(last),
                None if base == LOWER => UPPER,
                None => break,
            };
            for mut entry in entries {
                entry.next = after(&entry);
                listed.extend(match base {
                    LOWER => self.show_lower(entry).await?,
                    _ => self.show_upper(entry).await?,
                });
                checkpoint().await;
            }
        }
        Ok(listed)
    }

    async fn show_lower(&self, mut entry: Entry) -> Result<Option<Entry>> {
        entry.inode = entry.inode.wrapping_add(LOWER_NUMBERS);
        if !entry.is_dots()
            && let Some(upper) = self.in_upper(&entry.name).await?
        {
            let file = upper.metadata();
            if file.file_type != FileType::Directory {
                entry.inode = file.inode;
            }
            entry.file_type = file.file_type as u8;
            return Ok((!is_whiteout(&*upper)).then_some(entry));
        }
        Ok(Some(entry))
    }

    async fn show_upper(&self, entry: Entry) -> Result<Option<Entry>> {
        if entry.is_dots() {
            return Ok(self.lower().is_none().then_some(entry));
        }
        let may_be_whiteout = [FileType::CharacterDevice, FileType::Anonymous].map(|it| it as u8);
        let is_hidden = may_be_whiteout.contains(&entry.file_type)
            && self
                .in_upper(&entry.name)
                .await?
                .is_none_or(|it| is_whiteout(&*it));
        Ok((!is_hidden && self.in_lower(&entry.name).await?.is_none()).then_some(entry))
    }

    pub(super) async fn looks_empty(&self) -> Result<bool> {
        let mut position = 0;
        while let entries @ [.., last] = &self.list(position).await?[..] {
            if !entries.iter().all(Entry::is_dots) {
                return Ok(false);
            }
            position = last.next;
        }
        Ok(true)
    }
}
