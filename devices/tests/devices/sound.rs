use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use redline_devices::sound::{Backlog, Block, Counts, Speaker, sound};
use virtio_drivers::device::sound::{
    PcmFeatures, PcmFormat, PcmFormats, PcmRate, PcmRates, VirtIOSound,
};
use zerocopy::IntoBytes;

use crate::guest::{Bounce, Bus, wait_until};

#[derive(Clone, Default)]
struct Tape(Arc<Mutex<Vec<i16>>>);

impl Speaker for Tape {
    fn play(&mut self, _: Duration, block: &Block) -> Backlog {
        self.0.lock().unwrap().extend(block);
        Backlog::default()
    }
}

fn card() -> (VirtIOSound<Bounce, Bus>, Tape, Arc<Counts>) {
    let (tape, counts) = (Tape::default(), Arc::<Counts>::default());
    let bus = Bus::new(sound(Box::new(tape.clone()), counts.clone()));
    (VirtIOSound::new(bus).unwrap(), tape, counts)
}

#[test]
fn a_standard_driver_learns_the_format_and_is_refused_any_other() {
    let (mut driver, ..) = card();
    assert_eq!(driver.output_streams().unwrap(), [0, 1, 2, 3]);
    assert_eq!(driver.rates_supported(3).unwrap(), PcmRates::RATE_48000);
    assert_eq!(driver.formats_supported(3).unwrap(), PcmFormats::S16);
    assert_eq!(driver.channel_range_supported(3).unwrap(), 2..=2);
    assert!(
        driver
            .pcm_set_params(
                0,
                8,
                4,
                PcmFeatures::empty(),
                2,
                PcmFormat::S16,
                PcmRate::Rate44100
            )
            .is_err()
    );
    assert!(driver.pcm_start(0).is_err());
}

#[test]
fn every_frame_is_played_in_order_and_only_a_gap_between_frames_counts() {
    let (mut driver, tape, counts) = card();
    driver
        .pcm_set_params(
            1,
            4000,
            2000,
            PcmFeatures::empty(),
            2,
            PcmFormat::S16,
            PcmRate::Rate48000,
        )
        .unwrap();
    driver
        .pcm_prepare(1)
        .and_then(|()| driver.pcm_start(1))
        .unwrap();
    let samples: Vec<i16> = (1..=2000).collect();
    for (gaps, half) in (0..).zip(samples.chunks(1000)) {
        driver.pcm_xfer(1, half.as_bytes()).unwrap();
        wait_until(|| tape.0.lock().unwrap().ends_with(&[0; 1000]));
        assert_eq!(counts.gaps.load(SeqCst), gaps);
    }
    let heard: Vec<_> = tape
        .0
        .lock()
        .unwrap()
        .iter()
        .copied()
        .filter(|&it| it != 0)
        .collect();
    assert_eq!((heard, counts.frames.load(SeqCst)), (samples, 1000));
}
