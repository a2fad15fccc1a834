//! Mounting and unmounting.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::fmt;

use zerocopy::{FromZeros, IntoBytes};

use crate::folder::Indexes;
use crate::format::{self, SUPERBLOCK_OFFSET, Superblock};
use crate::journal::Journal;
use crate::layout::Layout;
use crate::space::Space;
use crate::store::{Cache, Health, Phase, State, Store, Summary};
use crate::{Disk, Error, InodeNo, Promise, Timestamp};

const MIN_CACHE_BLOCKS: usize = 32;

/// A mounted file system.
///
/// For any one inode, calls of [`set_size`](Self::set_size), [`punch_hole`](Self::punch_hole),
/// [`allocate`](Self::allocate), [`attach`](Self::attach) and [`release`](Self::release) must not
/// overlap. Any other calls may.
pub struct Volume {
    pub(crate) store: Store,
    pub(crate) journal: Journal,
    /// The block that holds the superblock, as it was at the mount.
    first_block: Vec<u8>,
}

/// How large and how full a volume is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Bytes in a block: 1024, 2048 or 4096.
    pub block_size: u32,
    /// All blocks.
    pub blocks: u64,
    /// Unused blocks.
    pub free_blocks: u64,
    /// All inodes.
    pub inodes: u64,
    /// Unused inodes.
    pub free_inodes: u64,
}

impl Volume {
    /// Checks the image, replays its journal, frees its orphans and marks it as in use.
    ///
    /// The volume will cache about `cache_bytes` of metadata. An image with features that we lack
    /// is refused before anything is written. This never calls [`Disk::request_commit`].
    pub async fn mount(disk: &impl Disk, cache_bytes: usize) -> Result<Volume, Error> {
        let mut volume = Box::pin(Self::open(disk, cache_bytes)).await?;
        if volume.journal.needs_replay() {
            volume
                .journal
                .replay(disk, volume.store.layout.blocks)
                .await?;
            // The log's copy of the superblock may be older than the mark.
            let needed_check = volume.needs_check();
            volume = Box::pin(Self::open(disk, cache_bytes)).await?;
            if needed_check {
                volume.store.state.get_mut().health = Health::Damaged;
            }
        }
        volume.load_orphans(disk).await?;
        edit_superblock(&mut volume.first_block, |superblock| {
            superblock.mount_time.set(disk.now().seconds as u32);
            superblock
                .mount_count
                .set(superblock.mount_count.get().saturating_add(1));
        });
        volume.write_superblock(disk, true).await?;
        volume.journal.reset(disk, true).await?;
        volume.store.state.get_mut().phase = Phase::Open;
        volume.clear_orphans(&SelfCommitting(&volume, disk)).await?;
        if volume.has_changes() {
            volume.commit(disk).await?;
        }
        Ok(volume)
    }

    /// Reads and checks what a mount needs, and writes nothing.
    async fn open(disk: &impl Disk, cache_bytes: usize) -> Result<Volume, Error> {
        if disk.size() < SUPERBLOCK_OFFSET + size_of::<Superblock>() as u64 {
            return Err(Error::Corrupt("there is no ext3 superblock"));
        }
        let mut superblock = Box::new(Superblock::new_zeroed());
        disk.read(SUPERBLOCK_OFFSET, superblock.as_mut_bytes())
            .await?;
        let (layout, free) = Layout::read(disk, &superblock).await?;
        let mut first_block = vec![0; layout.block_size as usize];
        disk.read(layout.offset(layout.first_block), &mut first_block)
            .await?;

        let now = disk.now();
        let state = State {
            cache: Cache::new((cache_bytes / first_block.len()).max(MIN_CACHE_BLOCKS)),
            summary: Summary {
                free_blocks: free.blocks,
                free_inodes: free.inodes,
                first_orphan: InodeNo::from_link(superblock.last_orphan.get()),
                ..Summary::default()
            },
            orphans: BTreeMap::new(),
            indexes: Indexes::new((now.seconds as u64) << 32 | u64::from(now.nanos)),
            phase: Phase::Opening,
            health: Health::Sound,
            transaction_limit: 0,
        };
        let mut store = Store {
            space: Space::new(layout.block_size),
            layout,
            state: RefCell::new(state),
        };
        let journal_inode = InodeNo(superblock.journal_inode.get());
        let journal = Journal::open(disk, &mut store, journal_inode).await?;
        let marks = superblock.state.get() & (format::STATE_CLEAN | format::STATE_ERRORS);
        if marks != format::STATE_CLEAN || journal.was_aborted() {
            store.state.get_mut().health = Health::Damaged;
        }
        Ok(Volume {
            store,
            journal,
            first_block,
        })
    }

    /// Frees the orphans, commits, writes everything home and marks the image as clean.
    ///
    /// From the moment that it starts, other changes fail with [`Error::Io`]. It must not overlap a
    /// commit, and never calls [`Disk::request_commit`].
    pub async fn unmount(&self, disk: &impl Disk) -> Result<(), Error> {
        let phase = self.store.state.borrow().phase;
        match phase {
            Phase::Open => self.store.state.borrow_mut().phase = Phase::Closing,
            Phase::Closed => return Ok(()),
            Phase::Opening | Phase::Closing | Phase::Failed => return Err(Error::Io),
        }
        // An orphan that cannot be freed is no reason to lose the other changes.
        let cleared = self.clear_orphans(&SelfCommitting(self, disk)).await;
        if self.store.state.borrow().phase == Phase::Failed {
            return Err(Error::Io);
        }
        self.store.state.borrow_mut().phase = Phase::Closed;
        self.commit(disk).await?;
        let marked = async {
            self.checkpoint(disk).await?;
            self.journal.reset(disk, false).await?;
            self.write_superblock(disk, false).await
        };
        self.stop_on_error(marked.await).and(cleared)
    }

    /// Whether the image is marked as having errors, which only `e2fsck` undoes.
    pub fn needs_check(&self) -> bool {
        self.store.state.borrow().health != Health::Sound
    }

    /// Durably marks the image as having errors. A call that fails with [`Error::Corrupt`] has done
    /// so itself, unless it was given an unused inode, which only its caller can know to be damage.
    pub async fn mark_damaged(&self, disk: &impl Disk) {
        self.store.mark_damaged(disk).await;
    }

    /// How large and how full the volume is. The room of a [`Promise`] counts as free.
    pub fn usage(&self) -> Usage {
        let (layout, summary) = (&self.store.layout, self.store.state.borrow().summary);
        Usage {
            block_size: layout.block_size,
            blocks: layout.blocks.into(),
            free_blocks: self
                .store
                .space
                .unheld(summary.free_blocks)
                .min(layout.blocks)
                .into(),
            inodes: layout.inodes.into(),
            free_inodes: summary.free_inodes.min(layout.inodes).into(),
        }
    }

    /// Keeps room for one page of a file, so that [`Volume::allocate`] can find it later.
    pub fn promise(&self) -> Result<Promise, Error> {
        let state = self.store.state.borrow();
        state.check_open()?;
        self.store.space.promise(state.summary.free_blocks)
    }

    /// The block that holds the superblock, brought up to date.
    pub(crate) fn superblock_now(&self, now: Timestamp, in_use: bool) -> Vec<u8> {
        let summary = self.store.state.borrow().summary;
        let mut block = self.first_block.clone();
        edit_superblock(&mut block, |superblock| {
            superblock.free_blocks.set(summary.free_blocks);
            superblock.free_inodes.set(summary.free_inodes);
            superblock
                .last_orphan
                .set(InodeNo::to_link(summary.first_orphan));
            superblock.write_time.set(now.seconds as u32);
            superblock.incompat &= !format::INCOMPAT_RECOVER;
            if in_use {
                superblock.incompat |= format::INCOMPAT_RECOVER;
            }
            if self.needs_check() {
                superblock.state |= format::STATE_ERRORS;
            }
            if summary.large_file {
                superblock.ro_compat |= format::RO_COMPAT_LARGE_FILE;
            }
            if summary.extended_attributes {
                superblock.compat |= format::COMPAT_EXT_ATTR;
            }
        });
        block
    }

    /// Durably writes the superblock in place. The log must be empty.
    async fn write_superblock(&self, disk: &impl Disk, in_use: bool) -> Result<(), Error> {
        let layout = &self.store.layout;
        let block = self.superblock_now(disk.now(), in_use);
        disk.write(&[(layout.offset(layout.first_block), &block)])
            .await?;
        disk.flush().await
    }
}

fn edit_superblock(block: &mut [u8], edit: impl FnOnce(&mut Superblock)) {
    let offset = SUPERBLOCK_OFFSET as usize % block.len();
    let mut superblock = format::get(block, offset);
    edit(&mut superblock);
    format::put(block, offset, &superblock);
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Volume").field(&self.usage()).finish()
    }
}

/// The disk during a mount or an unmount, when nobody else commits.
struct SelfCommitting<'a, D>(&'a Volume, &'a D);

impl<D: Disk> Disk for SelfCommitting<'_, D> {
    fn size(&self) -> u64 {
        self.1.size()
    }

    async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), Error> {
        self.1.read(offset, into).await
    }

    async fn write(&self, pieces: &[(u64, &[u8])]) -> Result<(), Error> {
        self.1.write(pieces).await
    }

    async fn flush(&self) -> Result<(), Error> {
        self.1.flush().await
    }

    async fn pause(&self) {
        self.1.pause().await;
    }

    async fn request_commit(&self) -> Result<(), Error> {
        self.0.commit(self.1).await
    }

    fn now(&self) -> Timestamp {
        self.1.now()
    }
}
