//! Reading folders. A hashed index hides inside unused entries, so it needs no handling.

use alloc::vec::Vec;

use zerocopy::FromBytes;

use crate::format::{DirHeader, ENTRY_TYPES};
use crate::volume::with_bytes;
use crate::{Disk, Error, Inode, InodeNo, Volume};

/// A name in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    /// The file that it names.
    pub inode: InodeNo,
    /// The file's type as one of Linux's `DT_` values; 0 if the folder does not say.
    pub file_type: u8,
    /// The name: not empty, and without `/` or a zero byte.
    pub name: Vec<u8>,
    /// The offset of the entry after it.
    pub next: u64,
}

impl Volume {
    /// Reads the entries from `offset` to the end of that block, and gives the offset of the next
    /// block. The folder ends at `dir.size`; from there on, `offset` comes back with no entries.
    pub async fn read_dir(
        &self,
        disk: &impl Disk,
        dir: &Inode,
        offset: u64,
    ) -> Result<(Vec<DirEntry>, u64), Error> {
        if offset >= dir.size {
            return Ok((Vec::new(), offset));
        }
        let block_size = self.block_size();
        let start = offset - offset % block_size;
        let run = self.map(disk, dir, start, block_size).await?;
        let block = run
            .disk_offset
            .ok_or(Error::Corrupt("a folder has a hole"))?;
        let parse = |bytes: &[u8]| parse_block(bytes, start, offset);
        let entries = with_bytes(disk, block, block_size as usize, parse)
            .await?
            .ok_or(Error::Corrupt("a folder has a malformed entry"))?;
        Ok((entries, start + block_size))
    }
}

/// The live entries at or after `from`, in a block that is at `position` in its folder.
fn parse_block(mut bytes: &[u8], mut position: u64, from: u64) -> Option<Vec<DirEntry>> {
    let mut entries = Vec::new();
    while !bytes.is_empty() {
        let (header, after_header) = DirHeader::read_from_prefix(bytes).ok()?;
        let record_len = usize::from(header.record_len);
        if record_len % 4 != 0 || record_len < DirHeader::min_record_len(header.name_len.into()) {
            return None;
        }
        bytes = bytes.get(record_len..)?;
        let next = position + record_len as u64;
        if header.inode != 0 && position >= from {
            let name = after_header.get(..header.name_len.into())?;
            if name.is_empty() || name.contains(&b'/') || name.contains(&0) {
                return None;
            }
            let mode = ENTRY_TYPES.get(usize::from(header.file_type)).unwrap_or(&0);
            entries.push(DirEntry {
                inode: InodeNo(header.inode.get()),
                file_type: (mode >> 12) as u8,
                name: name.to_vec(),
                next,
            });
        }
        position = next;
    }
    Some(entries)
}
