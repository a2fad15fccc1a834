//! A stand-in for a thread, with short forms of the system calls on files.

use linux_raw_sys::general::{O_CREAT, O_EXCL, O_RDONLY, O_WRONLY};
use redline_machine::Page;

use crate::credentials::Credentials;
use crate::memory::{AddressSpace, Area, Placement, Quota, UserMemory};
use crate::pipe::{Fifos, Pipe};
use crate::prelude::*;
use crate::sched::{Attention, Interruptible};
use crate::signal::Signal;
use crate::tmpfs::Tmpfs;
use crate::vfs::{
    self, Access, Caller, File, FileType, FsContext, IoVec, MountFlags, Name, NewInode, Path,
    RenameMode, Special, Transfer, Vfs,
};

/// The pages that all mounted tmpfs of one tree share.
pub const SHARED_PAGES: usize = 64;

pub struct User {
    credentials: Rc<Credentials>,
    fs: FsContext,
    space: Rc<AddressSpace>,
    pub attention: Cell<Attention>,
    /// The signals that its calls have caused.
    pub raised: RefCell<Vec<Signal>>,
}

impl Interruptible for User {
    fn attention(&self) -> Attention {
        self.attention.get()
    }

    fn is_abandoned(&self) -> bool {
        false
    }
}

impl UserMemory for User {
    fn space(&self) -> Rc<AddressSpace> {
        self.space.clone()
    }
}

impl Caller for User {
    fn pid(&self) -> Pid {
        Pid(2)
    }

    fn tid(&self) -> Pid {
        self.pid()
    }

    fn credentials(&self) -> Rc<Credentials> {
        self.credentials.clone()
    }

    fn fs(&self) -> &FsContext {
        &self.fs
    }

    fn limit(&self, _: u32) -> u64 {
        u64::MAX
    }

    fn raise(&self, signal: Signal) {
        self.raised.borrow_mut().push(signal);
    }

    fn count_sync(&self, _: Nanos) {}
}

/// Those of a user whose own group has the same number.
pub fn credentials(id: u32, groups: &[u32]) -> Credentials {
    Credentials::of_user(Uid(id), Gid(id), groups.iter().copied().map(Gid).collect())
}

impl User {
    /// Root, with no umask, in a new tree that is one empty tmpfs which all may write to.
    pub fn root() -> Rc<Self> {
        let (vfs, quota) = (leak(Vfs::default()), Quota::new(SHARED_PAGES, None));
        vfs.attach(vfs.new_mount(Tmpfs::new(None, 0o777), b"root"), None);
        vfs.register_type("tmpfs", Box::new(move |text| Tmpfs::mount(text, &quota)));
        vfs.register(Special::Fifo, Rc::new(Fifos));
        let fs = FsContext::new(vfs);
        fs.umask.set(0);
        Self::new(Credentials::root(), fs)
    }

    fn new(credentials: Credentials, fs: FsContext) -> Rc<Self> {
        Rc::new(Self {
            credentials: Rc::new(credentials),
            fs,
            space: AddressSpace::new(Page(1 << 20)).unwrap(),
            attention: Cell::new(Attention::None),
            raised: RefCell::default(),
        })
    }

    /// Another thread in the same tree.
    pub fn with(&self, credentials: Credentials) -> Rc<Self> {
        Self::new(credentials, self.fs.clone())
    }

    pub fn user(&self, id: u32) -> Rc<Self> {
        self.with(credentials(id, &[]))
    }

    pub async fn find(&self, path: &str) -> Result<Path> {
        vfs::resolve(self, self.fs.workdir(), path.as_bytes(), true).await
    }

    /// A file that must exist.
    pub async fn at(&self, path: &str) -> Path {
        self.find(path).await.expect(path)
    }

    pub fn text(&self, path: &Path) -> String {
        String::from_utf8(path.text(&self.fs.root())).unwrap()
    }

    pub async fn real_path(&self, path: &str) -> Result<String> {
        Ok(self.text(&self.find(path).await?))
    }

    async fn name(&self, path: &str) -> Result<Name<'_>> {
        Name::find(self, self.fs.workdir(), path.as_bytes()).await
    }

    pub async fn make(&self, path: &str, file_type: FileType, permissions: u32) -> Result {
        let new = NewInode {
            file_type,
            permissions,
            ..NewInode::default()
        };
        self.name(path).await?.create(new).await.map(drop)
    }

    pub async fn mkdir(&self, path: &str, mode: u32) -> Result {
        self.make(path, FileType::Directory, mode).await
    }

    pub async fn create(&self, path: &str, mode: u32) -> Result {
        self.make(path, FileType::Regular, mode).await
    }

    /// Makes each of `entries`, which spaces separate: a `folder/`, a `link->target` or a `file`.
    pub async fn populate(&self, entries: &str) {
        for entry in entries.split(' ') {
            let made = match entry.split_once("->") {
                Some((link, target)) => self.symlink(link, target).await,
                None if entry.ends_with('/') => self.mkdir(entry, 0o777).await,
                None => self.open(entry, O_CREAT | O_EXCL).await.map(drop),
            };
            made.expect(entry);
        }
    }

    pub async fn symlink(&self, path: &str, target: &str) -> Result {
        let new = NewInode {
            file_type: FileType::Symlink,
            permissions: 0o777,
            target: target.as_bytes(),
            ..NewInode::default()
        };
        self.name(path).await?.create(new).await.map(drop)
    }

    pub async fn link(&self, old: &str, new: &str) -> Result {
        self.name(new).await?.link(&self.find(old).await?).await
    }

    pub async fn unlink(&self, path: &str) -> Result {
        self.name(path).await?.remove(false).await
    }

    pub async fn rmdir(&self, path: &str) -> Result {
        self.name(path).await?.remove(true).await
    }

    pub async fn rename(&self, from: &str, to: &str) -> Result {
        self.rename_as(from, to, RenameMode::Replace).await
    }

    pub async fn rename_as(&self, from: &str, to: &str, mode: RenameMode) -> Result {
        let (from, to) = (self.name(from).await?, self.name(to).await?);
        from.rename(&to, mode).await
    }

    pub async fn chmod(&self, path: &str, mode: u32) -> Result {
        self.find(path).await?.set_mode(self, mode).await
    }

    pub async fn chown(&self, path: &str, uid: Option<u32>, gid: Option<u32>) -> Result {
        let file = self.find(path).await?;
        file.set_owner(self, uid.map(Uid), gid.map(Gid)).await
    }

    pub async fn mount(&self, path: &str, options: &str, flags: MountFlags) -> Result {
        let point = self.find(path).await?;
        self.fs.vfs.mount(b"tmpfs", b"none", options, flags, point)
    }

    pub async fn bind(&self, from: &str, to: &str, recursive: bool) -> Result {
        let (from, to) = (self.find(from).await?, self.find(to).await?);
        self.fs.vfs.bind(&from, to, recursive)
    }

    pub async fn unmount(&self, path: &str, lazily: bool) -> Result {
        self.fs.vfs.unmount(self.find(path).await?, lazily)
    }

    pub async fn open(&self, path: &str, flags: u32) -> Result<Rc<File>> {
        vfs::open(self, self.fs.workdir(), path.as_bytes(), flags, 0o666).await
    }

    /// Whether it may open a file to read, and to write.
    pub async fn rights(&self, path: &str) -> [bool; 2] {
        let allowed = async |flags| match self.open(path, flags).await {
            Err(error) if error == EACCES => false,
            other => other.map(|_| true).unwrap(),
        };
        [allowed(O_RDONLY).await, allowed(O_WRONLY).await]
    }

    /// The end to read, and the end to write.
    pub fn pipe(&self, flags: u32) -> [Rc<File>; 2] {
        Pipe::new().files(self, [Access::READ, Access::WRITE], flags)
    }

    /// Reads or writes through its own memory, at an address that is not aligned.
    async fn transfer(&self, file: &File, way: Access, bytes: &mut [u8]) -> Result<usize> {
        let len = bytes.len() as u64;
        let (count, access) = (len / PAGE + 2, Area::READ_WRITE);
        let start = (self.space.map(Placement::ANYWHERE, count, access, None)).await?;
        let address = start.address() + 100;
        self.space.write(address, bytes).await?;
        let segments = [IoVec { address, len }];
        let moved = file.transfer(Transfer::new(self, &segments)?, way, None);
        let moved = moved.await;
        self.space.read(address, bytes).await?;
        self.space.unmap(start..start + count).await.and(moved)
    }

    pub async fn read(&self, file: &File, most: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0xee; most];
        let len = self.transfer(file, Access::READ, &mut bytes).await?;
        Ok(bytes[..len].to_vec())
    }

    pub async fn write(&self, file: &File, bytes: &[u8]) -> Result<usize> {
        self.transfer(file, Access::WRITE, &mut bytes.to_vec())
            .await
    }
}
