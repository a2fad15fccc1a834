//! Tasks that make random calls, and compare each answer with the model's.

use std::cell::RefMut;

use fastrand::Rng;
use redline_ext3::{Disk, Error, InodeNo, NewNode, RenameMode};

use crate::machine::{FILE, FOLDER, Machine, ROOT, SYMLINK, interleave};
use crate::model::{Data, Model, Node, block_contents, link_target};

/// Runs a workload on a volume that holds only `lost+found`.
pub fn exercise(machine: &Machine, seed: u64, tasks: u32, calls: u32) {
    let root = Node {
        mode: FOLDER,
        links: 3,
        ..Node::default()
    };
    machine.model.borrow_mut().nodes.insert(ROOT, root);
    let task = async |id: u32| {
        let random = Rng::with_seed(seed << 8 | u64::from(id));
        let mut task = Task {
            machine,
            random,
            held: Vec::new(),
        };
        for call in 0..calls {
            task.call(1 + id * calls + call).await;
            for number in task.held.drain(..) {
                machine
                    .model
                    .borrow_mut()
                    .users
                    .entry(number)
                    .and_modify(|users| *users -= 1);
            }
        }
    };
    interleave(seed, (0..tasks).map(&task));
}

struct Task<'a> {
    machine: &'a Machine<'a>,
    random: Rng,
    /// The inodes that the current call uses.
    held: Vec<InodeNo>,
}

impl<'a> Task<'a> {
    fn model(&self) -> RefMut<'a, Model> {
        self.machine.model.borrow_mut()
    }

    fn pick(&mut self, wanted: impl Fn(&Node) -> bool) -> Option<InodeNo> {
        let mut model = self.model();
        let fitting = model.nodes.iter().filter(|(_, node)| wanted(node));
        let number = self
            .random
            .choice(fitting.map(|(&number, _)| number).collect::<Vec<_>>())?;
        *model.users.entry(number).or_default() += 1;
        self.held.push(number);
        Some(number)
    }

    /// A folder and a name in it, which exists with this chance in a hundred.
    fn pick_name(&mut self, chance: u32) -> (InodeNo, String) {
        let mut model = self.model();
        if self.random.u32(..100) < chance
            && let Some((dir, name)) = self.random.choice(model.names.keys()).cloned()
        {
            *model.users.entry(dir).or_default() += 1;
            self.held.push(dir);
            return (dir, name);
        }
        drop(model);
        let name = self.random.u32(..60);
        let dir = self.pick(|node| node.mode == FOLDER).unwrap();
        (dir, format!("{name:0width$}", width = name as usize * 4))
    }

    async fn call(&mut self, unique: u32) {
        let (disk, volume) = (self.machine, self.machine.volume());
        match self.random.u32(..118) {
            0..20 => self.create(unique, true).await,
            20..24 => {
                let (dir, name) = self.pick_name(10);
                if let Some(number) = self.pick(|node| node.mode != FOLDER) {
                    let linked = volume.link(disk, dir, name.as_bytes(), number).await;
                    if linked != Err(Error::NoSpace) {
                        assert_eq!(linked, self.model().link(dir, &name, number));
                    }
                }
            }
            24..28 => {
                let (dir, name) = self.pick_name(50);
                let found = volume.lookup(disk, dir, name.as_bytes()).await;
                let expected = self.model().find(dir, &name);
                assert_eq!(
                    found,
                    expected.and_then(|found| found.ok_or(Error::NotFound))
                );
            }
            roll @ 28..48 => {
                let ((dir, name), folder) = (self.pick_name(95), roll < 35);
                let removed = if folder {
                    volume.remove_folder(disk, dir, name.as_bytes()).await
                } else {
                    volume.unlink(disk, dir, name.as_bytes()).await
                };
                assert_eq!(removed, self.model().remove(dir, &name, folder));
                if let Ok(number) = removed {
                    self.check_cached([dir, number]);
                }
            }
            48..62 => self.rename().await,
            62..84 => self.change_file().await,
            84..96 => self.release().await,
            96..99 => self.create(unique, false).await,
            99..113 => self.set_attribute(unique).await,
            _ => disk.request_commit().await.unwrap(),
        }
    }

    fn check_cached(&self, numbers: impl IntoIterator<Item = InodeNo>) {
        for number in numbers {
            let cached = self.machine.volume().cached_inode(number).unwrap();
            assert_eq!(cached.links, self.model().nodes[&number].links);
        }
    }

    async fn create(&mut self, owner: u32, named: bool) {
        let (disk, (dir, name)) = (self.machine, self.pick_name(5));
        let mode = self
            .random
            .choice([FILE, FILE, FILE, FOLDER, FOLDER, SYMLINK])
            .unwrap();
        let target = &link_target(owner);
        let node = NewNode {
            mode,
            uid: owner,
            target,
            ..NewNode::default()
        };
        let (made, expected) = if named {
            let made = disk.volume().create(disk, dir, name.as_bytes(), node).await;
            (made, self.model().check_vacant(dir, &name))
        } else {
            let made = disk.volume().create_unnamed(disk, dir, node).await;
            (made, (mode != FOLDER).then_some(()).ok_or(Error::IsFolder))
        };
        if made != Err(Error::NoSpace) {
            assert_eq!(made.clone().map(drop), expected);
        }
        if let Ok(number) = made {
            let size = if mode == SYMLINK {
                target.len() as u64
            } else {
                0
            };
            let data = (mode != FOLDER).then_some(Data {
                size,
                ..Data::default()
            });
            let node = Node {
                mode,
                owner,
                data,
                ..Node::default()
            };
            assert_eq!(self.model().nodes.insert(number, node), None);
            if named {
                self.model().add(dir, &name, number);
                self.check_cached([dir, number]);
            } else {
                self.model().unnamed.insert(number);
            }
        }
    }

    async fn set_attribute(&mut self, unique: u32) {
        // Half of the calls go to inodes that have some already, so that tables fill up.
        let any = self.random.bool();
        // e2fsck forgets the block of attributes when it clears an orphan that is a short link.
        let wanted = |node: &Node| node.mode != SYMLINK && (any || !node.attributes.is_empty());
        let Some(number) = self.pick(wanted) else {
            return;
        };
        let names = ["user.a", "user.longer", "trusted.a", "security.é"];
        let name = self.random.choice(names).unwrap().as_bytes();
        let most = self.random.choice([1, 40, 40, 1200]).unwrap();
        let value = vec![unique as u8; self.random.usize(..most)];
        let value = (self.random.u32(..3) > 0).then_some(&value[..]);
        let must_exist = [None, Some(false), Some(true)][self.random.usize(..4) % 3];
        let (disk, volume) = (self.machine, self.machine.volume());
        let set = (volume.set_attribute(disk, number, name, value, must_exist)).await;
        if set != Err(Error::NoSpace) {
            assert_eq!(
                set,
                self.model().set_attribute(number, name, value, must_exist)
            );
        }
    }

    async fn rename(&mut self) {
        let (disk, from, to) = (self.machine, self.pick_name(95), self.pick_name(50));
        let modes = [
            RenameMode::Replace,
            RenameMode::NoReplace,
            RenameMode::Exchange,
        ];
        let mode = modes[self.random.usize(..4) % 3];
        let (old, new) = (from.1.as_bytes(), to.1.as_bytes());
        let renamed = disk
            .volume()
            .rename(disk, from.0, old, to.0, new, mode)
            .await;
        if renamed != Err(Error::NoSpace) {
            assert_eq!(
                renamed,
                self.model().rename((from.0, &from.1), (to.0, &to.1), mode)
            );
        }
    }

    async fn release(&mut self) {
        let unused = {
            let model = self.model();
            let unused = |number| model.users.get(number).is_none_or(|&users| users == 0);
            let orphans = model
                .nodes
                .iter()
                .filter(|(number, node)| node.links == 0 && unused(number));
            self.random
                .choice(orphans.map(|(&number, _)| number).collect::<Vec<_>>())
        };
        if let Some(number) = unused {
            self.model().nodes.remove(&number);
            self.model().unnamed.remove(&number);
            self.machine
                .volume()
                .release(self.machine, number)
                .await
                .unwrap();
        }
    }

    async fn change_file(&mut self) {
        let Some(number) = self.pick(|node| node.mode == FILE && node.data.is_some()) else {
            return;
        };
        let (disk, block_size) = (self.machine, self.machine.block_size());
        let mut data = self.model().node(number).data.take().unwrap();
        let scale = self
            .random
            .choice([20, 20, 600, 70_000, (5 << 30) / block_size])
            .unwrap();
        let first = self.random.u64(..scale);
        match self.random.u32(..10) {
            0..2 => {
                data.size = (first * block_size).saturating_sub(self.random.u64(..block_size));
                data.blocks.split_off(&data.size.div_ceil(block_size));
                disk.volume()
                    .set_size(disk, number, data.size)
                    .await
                    .unwrap();
            }
            // So many separate runs that freeing them takes several steps.
            2 => {
                for index in (first..).step_by(2).take(40) {
                    self.fill(number, &mut data, index, 1).await;
                }
            }
            3..5 => {
                let start = self.random.choice(&data.blocks).unwrap_or(&first) * block_size;
                let start = start.saturating_sub(self.random.u64(..2 * block_size));
                let end = start + self.random.u64(..scale * block_size);
                let whole = start.div_ceil(block_size)..end / block_size;
                data.blocks.retain(|index| !whole.contains(index));
                let punched = disk.volume().punch_hole(disk, number, start..end);
                punched.await.unwrap();
            }
            _ => {
                let count = self.random.u64(1..60);
                self.fill(number, &mut data, first, count).await;
            }
        }
        self.model().node(number).data = Some(data);
    }

    /// Writes up to `count` blocks, if there is a hole at `first` and room on the disk.
    async fn fill(&mut self, number: InodeNo, data: &mut Data, first: u64, count: u64) {
        let (disk, volume) = (self.machine, self.machine.volume());
        let (owner, block_size) = (self.model().node(number).owner, disk.block_size());
        let offset = first * block_size;
        let allocation = match volume
            .allocate(disk, number, offset, count * block_size)
            .await
        {
            Ok(allocation) => allocation,
            Err(Error::NoSpace) => return,
            Err(error) => return assert!(error == Error::Invalid && data.blocks.contains(&first)),
        };
        let indexes = first..first + allocation.bytes() / block_size;
        let blocks: Vec<_> = indexes
            .clone()
            .map(|at| block_contents(owner, at, block_size))
            .collect();
        disk.write(&[(allocation.disk_offset(), &blocks.concat())])
            .await
            .unwrap();
        if self.random.u32(..20) == 0 {
            return;
        }
        let size = offset + allocation.bytes() - self.random.u64(..block_size);
        volume
            .attach(disk, number, offset, allocation, size)
            .await
            .unwrap();
        data.size = data.size.max(size);
        indexes.for_each(|index| assert!(data.blocks.insert(index)));
    }
}
