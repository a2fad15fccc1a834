//! A folder that is served.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, Mode, OFlags, Stat};

use super::identity::Identity;

/// A user and a group.
pub type Ids = [u32; 2];

/// A folder of the host's, and how the guest may use it.
pub struct Share {
    pub(super) folder: OwnedFd,
    pub(super) status: Stat,
    pub(super) identity: Identity,
    /// The folders that it lies in.
    pub(super) ancestors: Vec<Identity>,
    /// Whether the guest may change it. Another share that is not writable stays so inside it.
    pub writable: bool,
    /// Names at its top that seem not to be there. This is for a share that is not writable.
    pub hidden: &'static [&'static str],
    /// The host's ids that the guest sees as others, and those others.
    pub id_map: Option<[Ids; 2]>,
}

impl Share {
    /// A read-only share.
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = fs::open(path, flags, Mode::empty())?;
        if is_kernel_interface(&folder)? {
            return Err(io::Error::other("it is an interface of the host's kernel"));
        }
        let identify = |folder| {
            let status = fs::fstat(&folder)?;
            Identity::of(&folder, &status, None).map(|identity| (folder, identity))
        };
        let parent = |(below, identity): &(OwnedFd, Identity)| {
            let found = fs::openat(below, c"..", flags, Mode::empty()).and_then(identify);
            found.ok().filter(|(_, above)| above != identity)
        };
        let top = identify(folder)?;
        let ancestors = std::iter::successors(parent(&top), parent);
        let (folder, identity) = top;
        Ok(Self {
            status: fs::fstat(&folder)?,
            identity,
            ancestors: ancestors.map(|(_, identity)| identity).collect(),
            folder,
            writable: false,
            hidden: &[],
            id_map: None,
        })
    }

    /// Its descriptor, which can only mark its place.
    pub fn folder(&self) -> impl AsFd {
        &self.folder
    }

    /// How the guest sees a file's owners.
    pub fn ids_in_guest(&self, ids: Ids) -> Ids {
        (self.id_map).map_or(ids, |[host, guest]| translate(ids, host, guest))
    }

    pub(super) fn ids_on_host(&self, ids: Ids) -> Ids {
        (self.id_map).map_or(ids, |[host, guest]| translate(ids, guest, host))
    }

    /// The guest sees one device, so files on a mount below the share need other numbers.
    pub(super) fn inode_number(&self, device: u64, inode: u64) -> u64 {
        const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;
        inode ^ ((device ^ self.status.st_dev).wrapping_mul(MIXER) >> 49 << 48)
    }
}

fn translate(ids: Ids, from: Ids, to: Ids) -> Ids {
    [0, 1].map(|at| if ids[at] == from[at] { to[at] } else { ids[at] })
}

/// Whether a file is on a file system such as `proc`, whose files reach processes and devices.
pub(super) fn is_kernel_interface(file: impl AsFd) -> rustix::io::Result<bool> {
    const PROC: u32 = 0x9fa0;
    const SYSFS: u32 = 0x6265_6572;
    const CGROUPS: [u32; 2] = [0x0027_e0eb, 0x6367_7270];
    const DEBUGFS: u32 = 0x6462_6720;
    const TRACEFS: u32 = 0x7472_6163;
    const SECURITYFS: u32 = 0x7363_6673;
    const SELINUXFS: u32 = 0xf97c_ff8c;
    const CONFIGFS: u32 = 0x6265_6570;
    const EFIVARFS: u32 = 0xde5e_81e4;
    const BINFMT_MISC: u32 = 0x4249_4e4d;
    const BPF: u32 = 0xcafe_4a11;
    const NSFS: u32 = 0x6e73_6673;
    let magic = fs::fstatfs(file)?.f_type as u32;
    let others = [
        PROC,
        SYSFS,
        DEBUGFS,
        TRACEFS,
        SECURITYFS,
        SELINUXFS,
        CONFIGFS,
        EFIVARFS,
        BINFMT_MISC,
        BPF,
        NSFS,
    ];
    Ok(CGROUPS.contains(&magic) || others.contains(&magic))
}
