//! Files: the tree of names, what is in it, and what processes have open.

mod devices;
mod disk;
mod file;
pub mod framebuffer;
mod node;
pub mod page_cache;
mod path;
pub mod pipe;
mod proc;
mod table;
mod transfer;

pub use file::{Access, File};
pub use node::{Entry, Events, Kind, Link, Metadata, Node, Volume, VolumeUsage};
pub use path::{Place, absolute, mount_root, resolve, resolve_folder, resolve_parent, root};
pub use table::{Fd, FileTable};
pub use transfer::{Segment, Transfer};
