//! A folder of the host's, through the virtio-fs device.
//!
//! Names and attributes are trusted for a second. Each `open` and each lock asks the host whether
//! the file has changed, and if so drops its cached data. A `write` goes straight to the host, so
//! it fails as it would there, and only pages that were changed through a mapping are ever dirty.

mod data;
mod inode;
mod locks;
mod node;

use redline_abi::fuse::{self, EntryOut, InitIn, InitOut, Opcode, StatfsOut};

use self::node::Node;
use crate::drivers::block::IoPriority;
use crate::drivers::fuse::{FuseDevice, Message};
use crate::memory::cache;
use crate::prelude::*;
use crate::vfs::{FileSystem, Inode, Usage};

/// How long names and attributes are trusted.
const TRUST: Nanos = Nanos::from_secs(1);

pub struct Share {
    device: &'static FuseDevice,
    is_writable: bool,
    /// Those in memory.
    nodes: RefCell<BTreeMap<u64, Weak<Node>>>,
    top: OnceCell<Rc<Node>>,
    /// When the host last said that a name had changed. No older name is trusted.
    doubted: Cell<Instant>,
    /// The bytes of dirty pages that have been sent, and that the host has not taken.
    unconfirmed: Cell<usize>,
}

/// Sends a message at the current task's urgency, and waits for its reply of up to `most` bytes.
async fn exchange(device: &'static FuseDevice, message: Message, most: usize) -> Result<Vec<u8>> {
    let message = Message {
        reply_len: most,
        ..message
    };
    let exchange = device.start(vec![message], IoPriority::current(), None);
    exchange.wait().await.map(|()| exchange.reply.take())
}

/// Begins the session with the device, which comes before any [`Share::mount`].
pub async fn greet(device: &'static FuseDevice) -> Result {
    let offer = InitIn {
        version: fuse::VERSION,
        ..InitIn::default()
    };
    let message = Message::new(Opcode::Init, 0, &[offer.as_bytes()]);
    exchange(device, message, size_of::<InitOut>())
        .await
        .map(drop)
}

impl Share {
    /// The share that has this number on the device.
    pub async fn mount(
        device: &'static FuseDevice,
        number: usize,
        is_writable: bool,
    ) -> Result<Rc<Self>> {
        let (nodes, top, doubted, unconfirmed) = Default::default();
        let share = Rc::new(Self {
            device,
            is_writable,
            nodes,
            top,
            doubted,
            unconfirmed,
        });
        let name = format!("{number}\0");
        let found = share
            .find(Message::new(
                Opcode::Lookup,
                fuse::ROOT_ID,
                &[name.as_bytes()],
            ))
            .await?;
        share.top.get_or_init(|| found);
        Ok(share)
    }

    async fn call_for_bytes(&self, message: Message, most: usize) -> Result<Vec<u8>> {
        let reply = exchange(self.device, message, most).await;
        if reply.as_ref().is_err_and(|error| *error == ESTALE) {
            self.doubted.set(now());
        }
        reply
    }

    async fn call<T: FromBytes>(&self, message: Message) -> Result<T> {
        let reply = self.call_for_bytes(message, size_of::<T>()).await?;
        T::read_from_bytes(&reply).map_err(|_| EIO)
    }

    /// Makes a call that answers with a file.
    async fn find(self: &Rc<Self>, message: Message) -> Result<Rc<Node>> {
        let asked = now();
        Ok(self.enter(self.call(message).await?, asked))
    }

    fn enter(self: &Rc<Self>, entry: EntryOut, asked: Instant) -> Rc<Node> {
        let known = self
            .nodes
            .borrow()
            .get(&entry.nodeid)
            .and_then(Weak::upgrade);
        let node = known.unwrap_or_else(|| Node::new(self, entry.nodeid));
        node.lookups.update(|count| count + 1);
        node.learn(entry.attr, asked);
        node
    }

    fn top(&self) -> &Rc<Node> {
        self.top.get().expect("it is mounted")
    }

    /// Whether any dirty page has failed to reach the host. None may be on its way.
    pub fn has_lost_data(&self) -> bool {
        self.unconfirmed.get() > 0
    }

    /// Whether any file is open for writing, and so may have dirty pages.
    pub fn has_writers(&self) -> bool {
        self.nodes
            .borrow()
            .values()
            .filter_map(Weak::upgrade)
            .any(|node| node.writer().is_ok())
    }
}

impl FileSystem for Share {
    fn identity(&self) -> (&'static str, u32) {
        ("virtiofs", linux::FUSE_SUPER_MAGIC)
    }

    fn root(self: Rc<Self>) -> Rc<dyn Inode> {
        self.top().clone()
    }

    fn usage(&self) -> Boxed<'_, Usage> {
        Box::pin(async {
            let usage: StatfsOut = self.top().call(Opcode::Statfs, &[]).await?;
            Ok(Usage {
                block_size: usage.frsize.into(),
                blocks: usage.blocks,
                free_blocks: usage.bfree,
                reserved_blocks: usage.bfree.saturating_sub(usage.bavail),
                inodes: usage.files,
                free_inodes: usage.ffree,
            })
        })
    }

    fn has_slow_lookups(&self) -> bool {
        true
    }

    fn sync(&self) -> Boxed<'_> {
        Box::pin(async {
            cache::write_everything().await?;
            self.top().call(Opcode::Syncfs, &[&[0; 8]]).await
        })
    }
}
