//! Files: the tree of names, what is in it, and what processes have open.

mod change;
mod devices;
pub mod disk;
mod evdev;
mod file;
pub mod framebuffer;
mod node;
mod path;
pub mod pipe;
mod place;
mod proc;
mod table;
mod transfer;
mod usage;

pub use devices::character_device;
pub use file::{Access, File};
pub use node::{
    Entry, Events, Kind, Link, Metadata, Node, Volume, VolumeUsage, new_inode, timestamp,
};
pub use path::{MOST_LINKS, absolute, resolve, resolve_folder, resolve_parent};
pub use place::{Place, mount_root, root};
pub use proc::parse_number;
pub use table::{Fd, FileTable};
pub use transfer::{Segment, Transfer};
pub use usage::{Purpose, Use};
