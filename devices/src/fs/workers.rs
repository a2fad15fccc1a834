//! The threads that serve the queues.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::{io, thread};

use redline_abi::fuse::{HIGH_PRIORITY_QUEUE, WORKERS, queue_of};
use redline_abi::spec::Class;
use rustix::event::epoll;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use super::Server;
use crate::chain::HeldChain;
use crate::host;
use crate::queue::Queue;

pub fn start(server: Server, queues: Vec<Arc<Queue>>) -> io::Result<()> {
    let server = Arc::new(server);
    for (index, class, count) in [
        (HIGH_PRIORITY_QUEUE, Class::Interactive, 1),
        (queue_of(Class::Interactive), Class::Interactive, WORKERS),
        (queue_of(Class::BestEffort), Class::BestEffort, WORKERS),
    ] {
        let queue = &queues[usize::from(index)];
        // Each kick then wakes one thread: the last to go idle, whose caches are warm.
        let kicks = Arc::new(epoll::create(epoll::CreateFlags::CLOEXEC)?);
        let on_edges = epoll::EventFlags::IN | epoll::EventFlags::ET;
        let kick = host::descriptor(&queue.kick);
        epoll::add(&kicks, kick, epoll::EventData::new_u64(0), on_edges)?;
        for _ in 0..count {
            let (server, queue, kicks) = (server.clone(), queue.clone(), kicks.clone());
            let builder = thread::Builder::new().name(format!("files-{index}"));
            builder.spawn(move || work(&server, &queue, &kicks, class))?;
        }
    }
    Ok(())
}

fn work(server: &Server, queue: &Arc<Queue>, kicks: &OwnedFd, class: Class) {
    drop_privileges().expect("a thread can give up its capabilities");
    match class {
        _ if !server.settings.classes => {}
        Class::Interactive => crate::announce(crate::Duty::Interactive),
        Class::BestEffort => crate::give_way(),
    }
    (server.settings.confine)();
    while !queue.device.removed.load(SeqCst) {
        while let Some(chain) = HeldChain::take(queue) {
            if queue.has_more() {
                queue.notify();
            }
            chain.give_back(server.serve(&chain, class));
        }
        if !queue.device.removed.load(SeqCst) {
            // A signal only makes it look at the queue again.
            _ = epoll::wait(kicks, &mut [std::mem::MaybeUninit::uninit()], None);
        }
    }
    queue.notify();
}

/// Keeps only what lets root use the files of other users. Without the rest, the host's kernel
/// refuses to make a device node, and clears the set-ID bits of a file that is written to.
fn drop_privileges() -> rustix::io::Result<()> {
    let kept = CapabilitySet::CHOWN
        | CapabilitySet::DAC_OVERRIDE
        | CapabilitySet::DAC_READ_SEARCH
        | CapabilitySet::FOWNER;
    let mut sets = capabilities(None)?;
    if !kept.contains(sets.permitted) {
        sets.effective &= kept;
        sets.permitted &= kept;
        set_capabilities(None, sets)?;
    }
    Ok(())
}
