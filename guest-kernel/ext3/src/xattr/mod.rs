//! Extended attributes.
//!
//! An inode keeps them in its body, after its fields, while they fit. The others go in one block,
//! which inodes that have the same attributes may share. Each call is a single step.

mod table;

use alloc::vec::Vec;

use self::table::{Entry, Name, Table};
use crate::format::{self, AttributeHeader};
use crate::space::Purpose;
use crate::store::{Attempt, Block, Step};
use crate::{Disk, Error, Inode, InodeNo, Volume};

impl Volume {
    /// The value of the extended attribute with this full name, such as `user.x`. `None` if the
    /// inode has none, or if the name is one that [`Volume::set_attribute`] refuses.
    pub async fn attribute(
        &self,
        disk: &impl Disk,
        number: InodeNo,
        name: &[u8],
    ) -> Result<Option<Vec<u8>>, Error> {
        let name = Name::parse(name).ok();
        let find = |step: &mut Step| {
            let stored = step.stored_attributes(number)?;
            let found = stored.entries()?.find(|entry| Some(entry.name) == name);
            Ok(found.map(|entry| entry.value.to_vec()))
        };
        self.store.run(disk, find).await
    }

    /// The full names of an inode's extended attributes. POSIX ACLs are left out.
    pub async fn attribute_names(
        &self,
        disk: &impl Disk,
        number: InodeNo,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let list = |step: &mut Step| {
            let stored = step.stored_attributes(number)?;
            let names = stored.entries()?.filter_map(|entry| entry.name.full());
            Ok(names.collect())
        };
        self.store.run(disk, list).await
    }

    /// Sets an extended attribute, or removes it if `value` is `None`, and updates `ctime`.
    /// Removing one that is absent changes nothing.
    ///
    /// The name is `user.`, `trusted.` or `security.` and at least one more byte; any other is
    /// [`Error::Invalid`], and one of over 255 bytes [`Error::NameTooLong`]. If `must_exist` is
    /// given and is not so, the error is [`Error::NotFound`] or [`Error::Exists`]. A value that fits
    /// neither in the inode nor in its one block gives [`Error::NoSpace`].
    pub async fn set_attribute(
        &self,
        disk: &impl Disk,
        number: InodeNo,
        name: &[u8],
        value: Option<&[u8]>,
        must_exist: Option<bool>,
    ) -> Result<(), Error> {
        let name = Name::parse(name)?;
        let set = |step: &mut Step| step.set_attribute(number, name, value, must_exist);
        self.store.run(disk, set).await
    }
}

/// An inode, and the bytes that hold its attributes.
struct Stored {
    inode: Inode,
    body: Vec<u8>,
    block: Option<Block>,
}

impl Stored {
    /// The table in the body, and the one in the block.
    fn tables(&self) -> Result<(Table<'_>, Table<'_>), Error> {
        let in_block = self.block.as_ref().map(|block| Table::from_block(block));
        let in_block = in_block.transpose()?.unwrap_or_default();
        Ok((Table::from_body(&self.body)?, in_block))
    }

    fn entries(&self) -> Result<impl Iterator<Item = Entry<'_>>, Error> {
        let (in_body, in_block) = self.tables()?;
        Ok(in_body.entries.into_iter().chain(in_block.entries))
    }
}

impl Step<'_> {
    fn stored_attributes(&mut self, number: InodeNo) -> Attempt<Stored> {
        let inode = self.inode(number)?;
        Ok(Stored {
            body: self.inode_body(number)?,
            block: self.attribute_block(&inode)?.map(|(_, block)| block),
            inode,
        })
    }

    fn attribute_block(&mut self, inode: &Inode) -> Attempt<Option<(AttributeHeader, Block)>> {
        if inode.attribute_block == 0 {
            return Ok(None);
        }
        let block = self.read_first(self.layout.check_blocks(inode.attribute_block, 1)?)?;
        let header: AttributeHeader = format::get(&block, 0);
        if header.magic != format::ATTRIBUTE_MAGIC || header.blocks != 1 {
            return Err(Error::Corrupt("a block of extended attributes is malformed").into());
        }
        Ok(Some((header, block)))
    }

    fn set_attribute(
        &mut self,
        number: InodeNo,
        name: Name,
        value: Option<&[u8]>,
        must_exist: Option<bool>,
    ) -> Attempt<()> {
        let stored = self.stored_attributes(number)?;
        let (mut in_body, mut in_block) = stored.tables()?;
        let (mut body_changed, mut block_changed) = (in_body.remove(name), in_block.remove(name));
        match (body_changed || block_changed, must_exist) {
            (false, Some(true)) => return Err(Error::NotFound.into()),
            (true, Some(false)) => return Err(Error::Exists.into()),
            (false, _) if value.is_none() => return Ok(()),
            _ => {}
        }
        if let Some(value) = value {
            let entry = Entry { name, value };
            if in_body.add_to_body(entry, stored.body.len()) {
                body_changed = true;
            } else if in_block.add_to_block(entry, self.layout.block_size as usize) {
                block_changed = true;
            } else {
                return Err(Error::NoSpace.into());
            }
            self.draft.summary.extended_attributes = true;
        }

        let mut inode = stored.inode.clone();
        if body_changed {
            self.store_inode_body(number, &in_body.to_body(stored.body.len()))?;
        }
        if block_changed {
            self.store_attribute_block(&mut inode, &in_block)?;
        }
        inode.ctime = self.now();
        self.store_inode(&inode)
    }

    /// Gives an inode a block of its own that holds `table`, or none if that is empty.
    fn store_attribute_block(&mut self, inode: &mut Inode, table: &Table) -> Attempt<()> {
        let old = self.attribute_block(inode)?;
        if table.entries.is_empty() {
            return self.drop_attribute_block(inode);
        }
        if old.is_none_or(|(header, _)| header.users > 1) {
            self.drop_attribute_block(inode)?;
            let goal = self.layout.home(inode.number);
            inode.attribute_block = self.new_block(inode, goal, Purpose::Name)?;
        }
        let block = self.write(inode.attribute_block)?;
        block.copy_from_slice(&table.to_block(block.len()));
        Ok(())
    }

    /// Lets go of an inode's block of extended attributes, which the last user frees.
    pub fn drop_attribute_block(&mut self, inode: &mut Inode) -> Attempt<()> {
        let Some((mut header, _)) = self.attribute_block(inode)? else {
            return Ok(());
        };
        let block = core::mem::take(&mut inode.attribute_block);
        if header.users <= 1 {
            return self.free_blocks(inode, block, 1, true);
        }
        header.users -= 1;
        format::put(self.write(block)?, 0, &header);
        inode.sectors = (inode.sectors).saturating_sub(self.layout.sectors_per_block());
        Ok(())
    }
}
