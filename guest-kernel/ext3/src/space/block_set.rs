//! A set of blocks that mostly come in runs.

use alloc::collections::BTreeMap;
use core::ops::Range;

#[derive(Default)]
pub struct BlockSet {
    /// From the end of each run to its start. No two touch.
    runs: BTreeMap<u32, u32>,
}

impl BlockSet {
    /// The run that holds `block`, or else the first one after it.
    pub fn run_from(&self, block: u32) -> Option<Range<u32>> {
        let (&end, &start) = self.runs.range(block.checked_add(1)?..).next()?;
        Some(start..end)
    }

    pub fn overlaps(&self, blocks: Range<u32>) -> bool {
        self.run_from(blocks.start)
            .is_some_and(|run| run.start < blocks.end)
    }

    /// Adds blocks, none of which is in the set.
    pub fn insert(&mut self, blocks: Range<u32>) {
        let start = self.runs.remove(&blocks.start).unwrap_or(blocks.start);
        let next = self
            .run_from(blocks.end)
            .filter(|run| run.start == blocks.end);
        self.runs
            .insert(next.map_or(blocks.end, |run| run.end), start);
    }

    /// Takes out blocks, all of which are in the set.
    pub fn remove(&mut self, blocks: Range<u32>) {
        let Some(run) = self.run_from(blocks.start) else {
            return;
        };
        self.runs.remove(&run.end);
        for rest in [run.start..blocks.start, blocks.end..run.end] {
            if !rest.is_empty() {
                self.runs.insert(rest.end, rest.start);
            }
        }
    }
}
