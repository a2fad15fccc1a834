//! How many of the host's descriptors the guest may have.

use redline_devices::fs::SPARE_DESCRIPTORS;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::cli::RunOptions;
use crate::failure::{Context, Result, fail};

/// For open files, and as many again for sockets, if `ulimit -Hn` allows.
const MOST: usize = 65_536;
const FEWEST: usize = 32;
/// More than the rest of the monitor opens, but for one for each vCPU, share and port.
const OWN: usize = 100;

/// Raises the limit on descriptors as far as is of use. Returns how many the file server may have,
/// and the network as many.
pub fn allowance(options: &RunOptions) -> Result<usize> {
    let users = usize::from(options.has_shares()) + usize::from(options.has_network());
    let named = usize::from(options.cpus) + options.share.len() + options.publish.len();
    let (limit, kept) = (getrlimit(Resource::Nofile), OWN + SPARE_DESCRIPTORS + named);
    let wanted = (limit.maximum.unwrap_or(u64::MAX)).min((kept + users * MOST) as u64);
    if limit.current.is_some_and(|current| current < wanted) {
        let current = Some(wanted);
        let raised = Rlimit { current, ..limit };
        setrlimit(Resource::Nofile, raised).cannot("raise the limit on open files")?;
    }
    let needed = kept + users * FEWEST;
    if (wanted as usize) < needed {
        fail!("shared folders and the network take {needed} open files; raise ulimit -n");
    }
    Ok((wanted as usize - kept) / users)
}
