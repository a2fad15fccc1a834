//! The page tables that the kernel starts on.

use redline_abi::layout::{HIGH_RAM_START, KERNEL_SPACE, LOW_RAM, MMIO, PAGE_SIZE, PAGE_TABLES};

pub const LARGE_PAGE: u64 = 2 << 20;
const ENTRIES: usize = 512;
const PRESENT_WRITABLE_USER: u64 = 0b111;
const LARGE: u64 = 1 << 7;

/// Tables for [`PAGE_TABLES`] that map RAM and the devices into [`KERNEL_SPACE`].
pub fn build(high_ram_size: u64) -> Vec<u8> {
    let link =
        |table: usize| (PAGE_TABLES.start + (table * PAGE_SIZE) as u64) | PRESENT_WRITABLE_USER;
    // The top level, the one table below it, and then one for each GiB that is in use.
    let mut tables = vec![[0u64; ENTRIES]; 2];
    tables[0][(KERNEL_SPACE.start >> 39) as usize] = link(1);
    let ranges = [
        LOW_RAM,
        MMIO,
        HIGH_RAM_START..HIGH_RAM_START + high_ram_size,
    ];
    for address in ranges
        .into_iter()
        .flat_map(|range| range.step_by(LARGE_PAGE as usize))
    {
        let page = (address / LARGE_PAGE) as usize;
        if tables[1][page / ENTRIES] == 0 {
            tables[1][page / ENTRIES] = link(tables.len());
            tables.push([0; ENTRIES]);
        }
        // Addresses only go up, so this one belongs in the newest table.
        let newest = tables.len() - 1;
        tables[newest][page % ENTRIES] = address | PRESENT_WRITABLE_USER | LARGE;
    }
    let entries = tables.as_flattened().iter();
    entries.flat_map(|entry| entry.to_le_bytes()).collect()
}

#[cfg(test)]
mod tests {
    use redline_abi::layout::MAX_MEMORY;

    use super::*;

    fn translate(tables: &[u8], address: u64) -> Option<u64> {
        let address = KERNEL_SPACE.start + address;
        let page = [39, 30, 21]
            .into_iter()
            .try_fold(PAGE_TABLES.start, |table, shift| {
                let at = table - PAGE_TABLES.start + (address >> shift & 511) * 8;
                let entry = u64::from_le_bytes(*tables[at as usize..].first_chunk()?);
                (entry & 7 == 7).then_some(entry & !0xfff)
            })?;
        Some(page + address % LARGE_PAGE)
    }

    #[test]
    fn the_most_memory_fits_and_nothing_else_is_mapped() {
        let tables = build(MAX_MEMORY);
        assert!(tables.len() as u64 <= PAGE_TABLES.end - PAGE_TABLES.start);
        for range in [LOW_RAM, MMIO, HIGH_RAM_START..HIGH_RAM_START + MAX_MEMORY] {
            assert_eq!(translate(&tables, range.start - 1), None);
            assert_eq!(translate(&tables, range.start), Some(range.start));
            assert_eq!(translate(&tables, range.end - 1), Some(range.end - 1));
            assert_eq!(translate(&tables, range.end), None);
        }
    }
}
