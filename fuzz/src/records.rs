//! The records that the guest kernel sends to the monitor.

#[expect(dead_code, reason = "only the monitor reads what is gathered")]
#[path = "../../vmm/src/records.rs"]
mod monitor;

use redline_abi::control::{self, Decoder, Record};

use self::monitor::Records;
use crate::damage::damage;

/// More than there are kinds of record.
const KINDS: u8 = 32;

/// A record of each kind. Zeros and ones are valid in nearly every field, and the rest is ignored.
fn sample() -> Vec<u8> {
    let mut stream = Vec::new();
    for kind in 1..KINDS {
        let ones = [&[254, kind][..], &[1; 252], &[0]].concat();
        let zeros = [&[2, kind][..], &[1; 252], &[0]].concat();
        let records = decode(&[ones, zeros].concat());
        stream.extend(records.iter().flat_map(control::encode));
    }
    [control::encode(&Record::SpecApplied(1)), stream].concat()
}

fn decode(stream: &[u8]) -> Vec<Record> {
    let mut decoder = Decoder::default();
    let records = stream.iter().filter_map(|&byte| decoder.push(byte).ok()?);
    records.collect()
}

/// Decodes and gathers `bytes` as they are, and as damage to a stream of records.
pub fn records(bytes: &[u8]) {
    static SAMPLE: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(sample);
    for stream in [bytes, &damage(&SAMPLE, bytes)] {
        let (mut gathered, mut processes) = (Records::default(), 0);
        for record in decode(stream) {
            let again = decode(&control::encode(&record));
            assert_eq!(again, std::slice::from_ref(&record));
            processes += usize::from(matches!(record, Record::Process(_)));
            gathered.add(record);
        }
        gathered.close();
        assert_eq!(gathered.processes.len(), processes);
        assert!(processes > 0 || stream != *SAMPLE, "the sample is sound");
    }
}
