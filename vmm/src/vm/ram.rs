//! The guest's RAM, as the monitor maps it.

use std::{io, ptr};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap, MmapRegion};

use super::page_tables::LARGE_PAGE;
use crate::host_settings;

/// Maps so many bytes for each guest address, for as long as the monitor runs. KVM can use a large page only
/// where both addresses are aligned, and Linux before 6.7 does not align a mapping by itself.
pub fn map(ranges: &[(u64, u64)]) -> io::Result<GuestMemoryMmap> {
    let (access, flags) = (
        ProtFlags::READ | ProtFlags::WRITE,
        MapFlags::PRIVATE | MapFlags::NORESERVE,
    );
    // By default the advice also has a fault wait while the host compacts its memory. So it is given only
    // where there are no huge pages without it.
    let must_advise = host_settings::huge_pages("enabled") != "always";
    let region = |&(address, size): &(u64, u64)| {
        let (size, alignment) = (size as usize, LARGE_PAGE as usize);
        // SAFETY: The mapping is new and is never unmapped, and the aligned part lies within it. The advice
        // changes none of its bytes.
        let mapping = unsafe {
            let start = mmap_anonymous(ptr::null_mut(), size + alignment, access, flags)?;
            let start = start.map_addr(|it| it.next_multiple_of(alignment));
            if must_advise {
                // A host that refuses is only slower.
                _ = madvise(start, size, Advice::LinuxHugepage);
            }
            MmapRegion::build_raw(
                start.cast(),
                size,
                access.bits() as i32,
                flags.bits() as i32 | libc::MAP_ANONYMOUS,
            )
        };
        GuestRegionMmap::new(mapping.map_err(io::Error::other)?, GuestAddress(address))
            .ok_or(io::Error::from(io::ErrorKind::InvalidInput))
    };
    GuestMemoryMmap::from_regions(ranges.iter().map(region).collect::<io::Result<_>>()?)
        .map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use vm_memory::GuestMemoryBackend;

    use super::*;

    #[test]
    fn every_region_starts_at_a_large_page() {
        // No Linux aligns a mapping of such a size.
        let memory = map(&[(0, 3 << 12), (1 << 32, 5 << 12)]).unwrap();
        assert_eq!(
            memory
                .iter()
                .map(|it| it.as_ptr() as u64 % LARGE_PAGE)
                .collect::<Vec<_>>(),
            [0, 0]
        );
    }
}
