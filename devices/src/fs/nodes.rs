//! The files that the guest knows, and the names by which each was last reached.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::sync::Arc;

use redline_abi::fuse::ROOT_ID;
use rustix::io::Errno;

use super::identity::Identity;
use super::{Result, Share, ensure};
use crate::descriptors::OpenFile;

/// The most folders above a file. No path of 4,096 bytes has more.
const MOST_DEPTH: usize = 2048;
/// The node of the first share. The others follow.
pub const FIRST_SHARE: u64 = ROOT_ID + 1;

/// The names from the top of a share down to a file, and what each should lead to.
pub type Route = Vec<(Arc<CStr>, Identity)>;

pub struct Node {
    pub share: usize,
    pub identity: Identity,
    /// Its folder and its name there. The top of a share has none.
    place: Option<(u64, Arc<CStr>)>,
    /// That name was found to lead elsewhere while it was open.
    pub is_nameless: bool,
    /// How many renames had begun when it was last renamed.
    renamed_at: u64,
    /// How often the guest has been told of it, and has yet to forget.
    lookups: u64,
    children: usize,
    /// By access mode, which is also the guest's handle. Each has the count of its users.
    pub opens: [Option<(Arc<OpenFile>, u64)>; 3],
}

impl Node {
    fn new(share: usize, identity: Identity) -> Self {
        Self {
            share,
            identity,
            place: None,
            is_nameless: false,
            renamed_at: 0,
            lookups: 0,
            children: 0,
            opens: Default::default(),
        }
    }

    /// One of its descriptors, and one that can write if it has any.
    pub fn any_open(&self) -> Option<Arc<OpenFile>> {
        let (file, _) = self.opens.iter().flatten().last()?;
        Some(file.clone())
    }
}

pub struct Nodes {
    by_id: BTreeMap<u64, Node>,
    by_identity: BTreeMap<(usize, Identity), u64>,
    /// The tops of the shares that are not writable.
    read_only: Vec<Identity>,
    /// The files that are being renamed.
    moving: Vec<Identity>,
    /// No id is used twice.
    next_id: u64,
    most: usize,
}

impl Nodes {
    pub fn new(shares: &[Share], most: usize) -> Self {
        let top = |(index, share): (usize, &Share)| {
            let node = Node::new(index, share.identity);
            (FIRST_SHARE + index as u64, node)
        };
        let by_id: BTreeMap<_, _> = shares.iter().enumerate().map(top).collect();
        let read_only = shares.iter().filter(|share| !share.writable);
        Self {
            read_only: read_only.map(|share| share.identity).collect(),
            moving: Vec::new(),
            by_identity: (by_id.iter())
                .map(|(&id, node)| ((node.share, node.identity), id))
                .collect(),
            next_id: FIRST_SHARE + shares.len() as u64,
            by_id,
            most,
        }
    }

    /// Forgets all that the guest knew, and returns it.
    pub fn restart(&mut self, shares: &[Share]) -> Self {
        let fresh = Self {
            next_id: self.next_id,
            ..Self::new(shares, self.most)
        };
        std::mem::replace(self, fresh)
    }

    pub fn get(&mut self, id: u64) -> Result<&mut Node> {
        self.by_id.get_mut(&id).ok_or(Errno::STALE)
    }

    /// Whether it is, or lies in, a read-only share that lies in its own share.
    pub fn is_in_read_only_share(&self, id: u64) -> bool {
        (self.ancestry(id))
            .any(|(_, node)| node.place.is_some() && self.read_only.contains(&node.identity))
    }

    /// Notes that a file has lost its last name, so that a new one with its number is another node.
    pub fn deleted(&mut self, identity: Identity, shares: usize) {
        (0..shares).for_each(|share| _ = self.by_identity.remove(&(share, identity)));
    }

    pub fn begin_moving(&mut self, files: &[Identity]) {
        self.moving.extend(files);
    }

    pub fn end_moving(&mut self, files: &[Identity]) {
        for file in files {
            let found = self.moving.iter().position(|it| it == file);
            found.map(|index| self.moving.swap_remove(index));
        }
    }

    pub fn is_moving(&self, route: &Route) -> bool {
        route.iter().any(|(_, step)| self.moving.contains(step))
    }

    /// A node, and those above it.
    fn ancestry(&self, id: u64) -> impl Iterator<Item = (u64, &Node)> {
        let entry = |id| Some((id, self.by_id.get(&id)?));
        std::iter::successors(entry(id), move |(_, node)| entry(node.place.as_ref()?.0))
            .take(MOST_DEPTH + 1)
    }

    pub fn route(&self, id: u64) -> Result<Route> {
        let step = |(_, node): (_, &Node)| Some((node.place.as_ref()?.1.clone(), node.identity));
        let mut route: Vec<_> = self.ancestry(id).filter_map(step).collect();
        ensure(route.len() <= MOST_DEPTH, Errno::NAMETOOLONG)?;
        route.reverse();
        Ok(route)
    }

    /// Notes that the guest is told of a file that had this name after so many `renames` had ended,
    /// and returns its node.
    pub fn enter(
        &mut self,
        folder: u64,
        name: &CStr,
        identity: Identity,
        renames: u64,
    ) -> Result<u64> {
        let share = self.get(folder)?.share;
        let id = match self.by_identity.get(&(share, identity)) {
            Some(&id) => id,
            None => {
                ensure(self.by_id.len() < self.most, Errno::NOMEM)?;
                let id = self.next_id;
                self.next_id += 1;
                self.by_identity.insert((share, identity), id);
                let mut node = Node::new(share, identity);
                node.place = Some((folder, name.into()));
                self.by_id.insert(id, node);
                self.get(folder)?.children += 1;
                id
            }
        };
        let node = self.get(id)?;
        node.lookups += 1;
        if node.renamed_at <= renames {
            self.place(id, folder, name)?;
        }
        Ok(id)
    }

    /// Notes that a rename has given a file this name, if the file is known. So many `renames` have
    /// begun.
    pub fn renamed(
        &mut self,
        folder: u64,
        name: &CStr,
        identity: Identity,
        renames: u64,
    ) -> Result {
        let share = self.get(folder)?.share;
        let id = *self
            .by_identity
            .get(&(share, identity))
            .ok_or(Errno::STALE)?;
        self.get(id)?.renamed_at = renames;
        self.place(id, folder, name)
    }

    fn place(&mut self, id: u64, folder: u64, name: &CStr) -> Result {
        // A bind mount on the host can show a folder inside itself.
        if self.ancestry(folder).any(|(above, _)| above == id) {
            return Ok(());
        }
        let node = self.get(id)?;
        if let Some(place) = &mut node.place {
            let (old_folder, _) = std::mem::replace(place, (folder, name.into()));
            node.is_nameless = false;
            self.get(folder)?.children += 1;
            self.get(old_folder)?.children -= 1;
            self.collect(old_folder);
        }
        Ok(())
    }

    pub fn forget(&mut self, id: u64, lookups: u64) {
        if let Ok(node) = self.get(id) {
            node.lookups = node.lookups.saturating_sub(lookups);
            self.collect(id);
        }
    }

    /// Removes a node if nothing needs it, and likewise those above it.
    pub fn collect(&mut self, mut id: u64) {
        while let Some(node) = self.by_id.get(&id)
            && let Some((folder, _)) = node.place
            && (node.lookups, node.children) == (0, 0)
            && node.opens.iter().all(Option::is_none)
        {
            let key = (node.share, node.identity);
            if self.by_identity.get(&key) == Some(&id) {
                self.by_identity.remove(&key);
            }
            self.by_id.remove(&id);
            (self.by_id.entry(folder)).and_modify(|folder| folder.children -= 1);
            id = folder;
        }
    }
}
