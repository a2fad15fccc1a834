//! Gives out blocks from the front of the image, and writes the files and then the headers.

use alloc::vec;
use alloc::vec::Vec;

use zerocopy::little_endian::U32;
use zerocopy::{FromZeros, IntoBytes};

use super::Sink;
use super::geometry::{BLOCK_SIZE, BLOCKS_PER_GROUP, Geometry, INODE_SIZE, byte_offset};
use super::plan::{Data, File, POINTERS_PER_BLOCK, Plan};
use crate::Timestamp;
use crate::format::{
    self, DIRECT_POINTERS, GroupDescriptor, InodeExtra, JournalSuperblock, Pointers, RawInode,
    Superblock,
};
use crate::space::bitmap;

impl<S> Plan<'_, S> {
    /// Writes the image. `uuid` tells this file system from others.
    pub fn write<K: Sink<S>>(&self, sink: &mut K, uuid: [u8; 16]) -> Result<(), K::Error> {
        let mut writer = Writer {
            sink,
            geometry: self.geometry,
            uuid,
            next_block: 0,
            inodes: Vec::new(),
            journal: (Pointers::new_zeroed(), 0),
            folders: vec![0; self.geometry.groups() as usize],
        };
        for file in &self.files {
            writer.write_file(file)?;
        }
        let descriptors = (0..self.geometry.groups())
            .map(|group| writer.write_group(group))
            .collect::<Result<Vec<_>, _>>()?;
        writer.write_superblocks(&descriptors)
    }
}

struct Writer<'a, K> {
    sink: &'a mut K,
    geometry: Geometry,
    uuid: [u8; 16],
    /// Every block before this is in use.
    next_block: u32,
    /// The inode tables, end to end, as far as they are in use.
    inodes: Vec<u8>,
    /// How many folders each group has.
    folders: Vec<u16>,
    /// The journal's pointers and size, of which the superblock has a copy.
    journal: (Pointers, u32),
}

impl<K> Writer<'_, K> {
    fn allocate(&mut self) -> u32 {
        if self.next_block.is_multiple_of(BLOCKS_PER_GROUP) {
            self.next_block = self.geometry.data(self.next_block / BLOCKS_PER_GROUP).start;
        }
        self.next_block += 1;
        self.next_block - 1
    }

    fn write_file<S>(&mut self, file: &File<S>) -> Result<(), K::Error>
    where
        K: Sink<S>,
    {
        let blocks: Vec<U32> = (0..file.data.data_blocks())
            .map(|_| self.allocate().into())
            .collect();
        let mut from = 0;
        for run in blocks.chunk_by(|a, b| a.get() + 1 == b.get()) {
            let offset = byte_offset(run[0].get());
            let len = byte_offset(run.len() as u32).min(file.data.size() - from);
            match &file.data {
                Data::Source(source, _) => self.sink.copy(offset, source, from, len)?,
                Data::Bytes(bytes) => {
                    let part = &bytes[from as usize..][..len as usize];
                    self.sink.write(offset, part)?;
                }
                &Data::Journal(blocks) if from == 0 => {
                    let header = empty_journal(blocks, self.uuid);
                    self.sink.write(offset, header.as_bytes())?;
                }
                Data::Journal(_) | Data::Inline(_) => {}
            }
            from += len;
        }
        let mut pointers = self.write_tables(&blocks)?;
        if let Data::Inline(bytes) = file.data {
            pointers.as_mut_bytes()[..bytes.len()].copy_from_slice(bytes);
        }
        if let Data::Journal(_) = file.data {
            self.journal = (pointers, file.data.size() as u32);
        }
        self.add_inode(file, pointers);
        Ok(())
    }

    /// Writes the tables that lead to `blocks`, and returns the pointers for their inode.
    fn write_tables<S>(&mut self, blocks: &[U32]) -> Result<Pointers, K::Error>
    where
        K: Sink<S>,
    {
        let mut pointers = Pointers::new_zeroed();
        let (direct, mut rest) = blocks.split_at(blocks.len().min(DIRECT_POINTERS));
        pointers[..direct.len()].copy_from_slice(direct);
        for (depth, pointer) in (1..).zip(&mut pointers[DIRECT_POINTERS..]) {
            let reached;
            (reached, rest) = rest.split_at(rest.len().min(POINTERS_PER_BLOCK.pow(depth)));
            let mut level = reached.to_vec();
            for _ in 0..depth {
                let write_table = |table: &[U32]| {
                    let block = self.allocate();
                    self.sink.write(byte_offset(block), table.as_bytes())?;
                    Ok(block.into())
                };
                let tables = level.chunks(POINTERS_PER_BLOCK).map(write_table);
                level = tables.collect::<Result<_, _>>()?;
            }
            *pointer = level.pop().unwrap_or_default();
        }
        Ok(pointers)
    }

    fn add_inode<S>(&mut self, file: &File<S>, pointers: Pointers) {
        let (time, extra_time) = format::split_time(Timestamp {
            seconds: file.mtime,
            nanos: 0,
        });
        let sectors = file.data.blocks() * BLOCK_SIZE as u64 / format::SECTOR_SIZE;
        let mut raw = RawInode::new_zeroed();
        raw.mode.set(file.mode);
        raw.set_owner(file.owner.uid, file.owner.gid);
        raw.links.set(file.links);
        raw.size.set(file.data.size() as u32);
        raw.size_high.set((file.data.size() >> 32) as u32);
        raw.sectors.set(sectors as u32);
        (raw.atime, raw.mtime, raw.ctime) = (time, time, time);
        raw.pointers = pointers;
        let mut extra = InodeExtra::new_zeroed();
        extra.size.set(size_of::<InodeExtra>() as u16);
        (extra.atime, extra.mtime, extra.ctime) = (extra_time, extra_time, extra_time);

        let index = file.number - 1;
        self.inodes.resize(index as usize * INODE_SIZE, 0);
        self.inodes.extend(raw.as_bytes());
        self.inodes.extend(extra.as_bytes());
        self.inodes.resize(file.number as usize * INODE_SIZE, 0);
        if file.mode & format::TYPE_MASK == format::TYPE_FOLDER {
            self.folders[(index / self.geometry.inodes_per_group) as usize] += 1;
        }
    }

    /// Writes a group's bitmaps and inodes, and describes it.
    fn write_group<S>(&mut self, group: u32) -> Result<GroupDescriptor, K::Error>
    where
        K: Sink<S>,
    {
        let geometry = self.geometry;
        let data = geometry.data(group);
        let free_blocks = data.end - self.next_block.clamp(data.start, data.end);
        let mut tables = self
            .inodes
            .chunks(geometry.inodes_per_group as usize * INODE_SIZE);
        let inodes = tables.nth(group as usize).unwrap_or_default();
        let free_inodes = geometry.inodes_per_group - (inodes.len() / INODE_SIZE) as u32;

        let mut descriptor = GroupDescriptor::new_zeroed();
        descriptor.block_bitmap.set(geometry.block_bitmap(group));
        descriptor.inode_bitmap.set(geometry.inode_bitmap(group));
        descriptor.inode_table.set(geometry.inode_table(group));
        descriptor.free_blocks.set(free_blocks as u16);
        descriptor.free_inodes.set(free_inodes as u16);
        descriptor.folders.set(self.folders[group as usize]);

        let block_bitmap = bitmap(data.end - group * BLOCKS_PER_GROUP, free_blocks);
        let inode_bitmap = bitmap(geometry.inodes_per_group, free_inodes);
        for (block, bytes) in [
            (descriptor.block_bitmap, &block_bitmap[..]),
            (descriptor.inode_bitmap, &inode_bitmap[..]),
            (descriptor.inode_table, inodes),
        ] {
            self.sink.write(byte_offset(block.get()), bytes)?;
        }
        Ok(descriptor)
    }

    fn write_superblocks<S>(&mut self, descriptors: &[GroupDescriptor]) -> Result<(), K::Error>
    where
        K: Sink<S>,
    {
        let mut superblock = superblock(self.geometry, descriptors, self.uuid, self.journal);
        for group in (0..self.geometry.groups()).filter(|&group| Geometry::has_superblock(group)) {
            let start = group * BLOCKS_PER_GROUP;
            superblock.group.set(group as u16);
            let offset = byte_offset(start).max(format::SUPERBLOCK_OFFSET);
            self.sink.write(offset, superblock.as_bytes())?;
            let offset = byte_offset(start + 1);
            self.sink.write(offset, descriptors.as_bytes())?;
        }
        Ok(())
    }
}

/// A bitmap of `total` things whose last `free` are unused. The bits past `total` are set.
fn bitmap(total: u32, free: u32) -> Vec<u8> {
    let mut bytes = vec![0; BLOCK_SIZE];
    bitmap::flip(&mut bytes, 0..total - free);
    bitmap::flip(&mut bytes, total..BLOCKS_PER_GROUP);
    bytes
}

fn superblock(
    geometry: Geometry,
    descriptors: &[GroupDescriptor],
    uuid: [u8; 16],
    (journal_pointers, journal_size): (Pointers, u32),
) -> Superblock {
    const REMOUNT_READ_ONLY: u16 = 2;
    let free_blocks = descriptors.iter().map(|d| u32::from(d.free_blocks)).sum();
    let free_inodes = descriptors.iter().map(|d| u32::from(d.free_inodes)).sum();
    let log_block_size = (BLOCK_SIZE as u32 / format::MIN_BLOCK_SIZE).ilog2();

    let mut new = Superblock::new_zeroed();
    new.magic.set(format::MAGIC);
    new.revision.set(1);
    new.state.set(format::STATE_CLEAN);
    new.on_error.set(REMOUNT_READ_ONLY);
    new.max_mount_count.set(u16::MAX);
    new.uuid = uuid;
    new.blocks.set(geometry.blocks);
    new.inodes
        .set(geometry.groups() * geometry.inodes_per_group);
    new.free_blocks.set(free_blocks);
    new.free_inodes.set(free_inodes);
    new.log_block_size.set(log_block_size);
    new.log_cluster_size.set(log_block_size);
    new.blocks_per_group.set(BLOCKS_PER_GROUP);
    new.clusters_per_group.set(BLOCKS_PER_GROUP);
    new.inodes_per_group.set(geometry.inodes_per_group);
    new.first_inode.set(format::FIRST_INODE);
    new.inode_size.set(INODE_SIZE as u16);
    new.journal_inode.set(format::JOURNAL_INODE);
    new.journal_backup = 1;
    new.journal_pointers = journal_pointers;
    new.journal_size[1].set(journal_size);
    new.compat.set(format::COMPAT_HAS_JOURNAL);
    new.incompat.set(format::INCOMPAT_FILETYPE);
    new.ro_compat = (format::RO_COMPAT_SPARSE_SUPER | format::RO_COMPAT_LARGE_FILE).into();
    new
}

fn empty_journal(blocks: u32, uuid: [u8; 16]) -> JournalSuperblock {
    let mut new = JournalSuperblock::new_zeroed();
    new.header.magic.set(format::JOURNAL_MAGIC);
    new.header.kind.set(format::JOURNAL_SUPERBLOCK_V2);
    new.block_size.set(BLOCK_SIZE as u32);
    new.blocks.set(blocks);
    new.first_log_block.set(1);
    new.sequence.set(1);
    new.uuid = uuid;
    new.users.set(1);
    new
}
