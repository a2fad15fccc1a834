//! What System V's three kinds of object share: keys, ids, owners and permissions.

use core::ops::Deref;

use crate::clock::Timestamp;
use crate::credentials::Credentials;
use crate::prelude::*;
use crate::sched::checkpoint;

const IPC_PRIVATE: i32 = 0;
const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;
/// An id is an index plus this times a sequence number, so a stale id finds no newer object.
const INDICES: i32 = 1 << 15;

/// `struct ipc64_perm`.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct IpcPerm {
    pub key: i32,
    pub uid: u32,
    pub gid: u32,
    pub creator_uid: u32,
    pub creator_gid: u32,
    pub mode: u32,
    sequence: u64,
    unused: [u64; 2],
}

/// A kind of object.
pub trait Kind: Sized {
    /// How many there can be.
    const MOST: usize;
    /// What follows the [`IpcPerm`] in the structure of `IPC_STAT` and `IPC_SET`.
    type Status: FromBytes + IntoBytes + Immutable;

    fn status(object: &Object<Self>) -> Self::Status;

    /// Takes from `IPC_SET` what is not in the [`IpcPerm`].
    fn set(&self, _who: &Credentials, _new: &Self::Status) -> Result {
        Ok(())
    }

    /// Its part of `IPC_RMID`. Returns whether its id is to go at once.
    fn remove(object: &Object<Self>) -> bool;
}

pub struct Object<T> {
    pub id: i32,
    pub(super) perm: Cell<IpcPerm>,
    /// When it was made, or last changed by a control call.
    pub(super) change_time: Cell<i64>,
    pub(super) is_removed: Cell<bool>,
    contents: T,
}

impl<T> Deref for Object<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.contents
    }
}

impl<T: Kind> Object<T> {
    pub fn perm(&self) -> IpcPerm {
        self.perm.get()
    }

    /// `wanted` is made of `R_OK`, `W_OK` and `X_OK`.
    pub fn check_access(&self, who: &Credentials, wanted: u32) -> Result {
        let perm = self.perm();
        let is_in = |gid| who.is_in_group(Gid(gid));
        let granted = match () {
            _ if self.belongs_to(who) => perm.mode >> 6,
            _ if is_in(perm.gid) || is_in(perm.creator_gid) => perm.mode >> 3,
            _ => perm.mode,
        };
        ensure(
            wanted & !granted == 0 || who.has(linux::CAP_IPC_OWNER),
            EACCES,
        )
    }

    fn belongs_to(&self, who: &Credentials) -> bool {
        [self.perm().uid, self.perm().creator_uid].contains(&who.uid.effective.0)
    }

    fn check_owner(&self, who: &Credentials) -> Result {
        ensure(self.belongs_to(who) || who.has(linux::CAP_SYS_ADMIN), EPERM)
    }

    pub(super) fn check_present(&self) -> Result {
        ensure(!self.is_removed.get(), EIDRM)
    }

    pub(super) fn note_change(&self) {
        self.change_time.set(Timestamp::now().seconds);
    }

    /// `IPC_SET`.
    pub fn change(&self, who: &Credentials, new: IpcPerm, status: &T::Status) -> Result {
        self.check_owner(who)?;
        ensure(new.uid != u32::MAX && new.gid != u32::MAX, EINVAL)?;
        self.contents.set(who, status)?;
        self.perm.update(|old| IpcPerm {
            uid: new.uid,
            gid: new.gid,
            mode: old.mode & !0o777 | new.mode & 0o777,
            ..old
        });
        self.note_change();
        Ok(())
    }
}

/// All objects of one kind.
pub struct Registry<T> {
    by_index: RefCell<BTreeMap<i32, Rc<Object<T>>>>,
    by_key: RefCell<BTreeMap<i32, Rc<Object<T>>>>,
    /// The indices that have been used, and are free again.
    free: RefCell<BTreeSet<i32>>,
    sequence: Serial,
}

impl<T> Default for Registry<T> {
    fn default() -> Self {
        let (by_index, by_key, free, sequence) = Default::default();
        Self {
            by_index,
            by_key,
            free,
            sequence,
        }
    }
}

impl<T: Kind> Registry<T> {
    /// The id of the object with this key, which must be one that `fits`, or else of a new one.
    pub fn get_or_create(
        &self,
        who: &Credentials,
        key: i32,
        flags: u32,
        fits: impl FnOnce(&T) -> bool,
        create: impl FnOnce() -> Result<T>,
    ) -> Result<i32> {
        if let Some(object) = self.by_key.borrow().get(&key) {
            ensure(!flags & (IPC_CREAT | IPC_EXCL) != 0, EEXIST)?;
            ensure(fits(object), EINVAL)?;
            object.check_access(who, (flags >> 6 | flags >> 3 | flags) & 0o7)?;
            return Ok(object.id);
        }
        ensure(key == IPC_PRIVATE || flags & IPC_CREAT != 0, ENOENT)?;
        let (contents, count) = (create()?, self.count());
        ensure(count < T::MOST, ENOSPC)?;
        let index = self.free.borrow_mut().pop_first().unwrap_or(count as i32);
        let sequence = self.sequence.next() as u16;
        let (uid, gid) = (who.uid.effective.0, who.gid.effective.0);
        let object = Rc::new(Object {
            id: i32::from(sequence) * INDICES + index,
            perm: Cell::new(IpcPerm {
                key,
                uid,
                gid,
                creator_uid: uid,
                creator_gid: gid,
                mode: flags & 0o777,
                sequence: sequence.into(),
                unused: [0; 2],
            }),
            change_time: Cell::new(Timestamp::now().seconds),
            is_removed: Cell::new(false),
            contents,
        });
        if key != IPC_PRIVATE {
            self.by_key.borrow_mut().insert(key, object.clone());
        }
        self.by_index.borrow_mut().insert(index, object.clone());
        Ok(object.id)
    }

    pub fn get(&self, id: i32) -> Result<Rc<Object<T>>> {
        let object = self.at(id)?;
        ensure(object.id == id, EINVAL).and(Ok(object))
    }

    /// The object at an index. An id does as well, whatever its sequence number.
    pub fn at(&self, index: i32) -> Result<Rc<Object<T>>> {
        ensure(index >= 0, EINVAL)?;
        let all = self.by_index.borrow();
        all.get(&(index % INDICES)).cloned().ok_or(EINVAL)
    }

    pub fn count(&self) -> usize {
        self.by_index.borrow().len()
    }

    /// The highest index in use, or 0.
    pub fn last_index(&self) -> i32 {
        self.by_index.borrow().keys().last().copied().unwrap_or(0)
    }

    /// Visits every object, in steps.
    pub async fn for_each(&self, mut visit: impl FnMut(&Object<T>)) {
        for index in 0..=self.last_index() {
            if let Ok(object) = self.at(index) {
                visit(&object);
            }
            checkpoint().await;
        }
    }

    /// `IPC_RMID`.
    pub fn remove(&self, who: &Credentials, id: i32) -> Result {
        let object = self.get(id)?;
        object.check_owner(who)?;
        self.by_key.borrow_mut().remove(&object.perm().key);
        let key = IPC_PRIVATE;
        object.perm.update(|perm| IpcPerm { key, ..perm });
        object.is_removed.set(true);
        if T::remove(&object) {
            self.release_id(&object);
        }
        Ok(())
    }

    pub(super) fn release_id(&self, object: &Object<T>) {
        self.by_index.borrow_mut().remove(&(object.id % INDICES));
        self.free.borrow_mut().insert(object.id % INDICES);
    }
}
