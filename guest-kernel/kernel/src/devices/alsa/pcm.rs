//! An open stream for playback, with the states and requests of ALSA's PCM interface.
//!
//! A position never wraps, since 64 bits outlast any run. One thing differs from a card: the played
//! position waits at the written one, also for a program that has asked never to be stopped.

use redline_abi::sound::{CHANNELS, FRAME_BYTES, RATE};

use super::Card;
use super::parameters::Offer;
use crate::clock::{Clock, Timespec, UserTime};
use crate::drivers::sound::{Ring, Stream};
use crate::memory::{self, PageSource, SharedMemory, UserPtr};
use crate::prelude::*;
use crate::sched::{Sleep, WaitQueue};
use crate::vfs::{Caller, Events, FileOps, IoVec, Transfer};

const PVERSION: u32 = 0x8004_4100;
const INFO: u32 = 0x8120_4101;
const TSTAMP: u32 = 0x4004_4102;
const TTSTAMP: u32 = 0x4004_4103;
const USER_PVERSION: u32 = 0x4004_4104;
const HW_REFINE: u32 = 0xc260_4110;
const HW_PARAMS: u32 = 0xc260_4111;
const HW_FREE: u32 = 0x4112;
const SW_PARAMS: u32 = 0xc088_4113;
const STATUS: u32 = 0x8098_4120;
const DELAY: u32 = 0x8008_4121;
const HWSYNC: u32 = 0x4122;
const SYNC_PTR: u32 = 0xc088_4123;
const STATUS_EXT: u32 = 0xc098_4124;
const CHANNEL_INFO: u32 = 0x8018_4132;
const PREPARE: u32 = 0x4140;
const RESET: u32 = 0x4141;
const START: u32 = 0x4142;
const DROP: u32 = 0x4143;
const DRAIN: u32 = 0x4144;
const PAUSE: u32 = 0x4004_4145;
const REWIND: u32 = 0x4008_4146;
const RESUME: u32 = 0x4147;
const FORWARD: u32 = 0x4008_4149;
const WRITEI_FRAMES: u32 = 0x4018_4150;
const VERSION: u32 = 0x02_000f;

/// Numbered as ALSA does.
#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    Setup,
    Prepared,
    Running,
    Underrun,
    Draining,
}

/// `struct snd_pcm_sw_params`. The thresholds are in frames.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Settings {
    time_stamps: [u32; 4],
    /// With so much room, a writer is woken.
    least_room: u64,
    unused: u64,
    /// With so much written, it starts.
    start: u64,
    /// With so much room, it has an underrun.
    stop: u64,
    silence: [u64; 2],
    boundary: u64,
    protocol: u32,
    clock: u32,
    reserved: [u64; 7],
}

pub struct Pcm {
    card: &'static Card,
    index: usize,
    state: Cell<State>,
    settings: Cell<Settings>,
    memory: RefCell<Option<Rc<SharedMemory>>>,
    clock: Cell<Clock>,
    /// When it last started or stopped.
    triggered: Cell<Nanos>,
}

impl Pcm {
    pub fn new(card: &'static Card, index: usize) -> Self {
        card.is_open[index].set(true);
        Self {
            card,
            index,
            state: Cell::new(State::Open),
            settings: Cell::new(Settings::new_zeroed()),
            memory: RefCell::default(),
            clock: Cell::new(Clock::Real),
            triggered: Cell::default(),
        }
    }

    fn stream(&self) -> &'static Stream {
        &self.card.sound.streams[self.index]
    }

    fn queued(&self) -> u64 {
        let ring = self.stream().ring.borrow();
        ring.written - ring.played
    }

    fn room(&self) -> u64 {
        self.stream().ring.borrow().size - self.queued()
    }

    /// Its state, after what the device has done since anyone last looked.
    fn state(&self) -> State {
        match self.state.get() {
            State::Running if self.room() >= self.settings.get().stop => {
                self.card.underruns.update(|count| count + 1);
                self.enter(State::Underrun);
            }
            State::Draining if self.queued() == 0 => self.enter(State::Setup),
            _ => {}
        }
        self.state.get()
    }

    fn enter(&self, state: State) {
        let is_playing = |state| matches!(state, State::Running | State::Draining);
        match (is_playing(self.state.replace(state)), is_playing(state)) {
            (false, true) => self.card.sound.start(self.index),
            (true, false) => self.card.sound.stop(self.index),
            _ => return,
        }
        self.triggered.set(self.clock.get().read());
    }

    /// Fails unless it is in one of `states`.
    fn expect(&self, states: &[State]) -> Result {
        match self.state() {
            state if states.contains(&state) => Ok(()),
            State::Underrun => Err(EPIPE.because("the sound has run dry")),
            _ => Err(EBADFD),
        }
    }

    fn apply(&self, mut settings: Settings) -> Settings {
        let mut ring = self.stream().ring.borrow_mut();
        settings.boundary = ring.size;
        while settings.boundary <= (i64::MAX as u64 - ring.size) / 2 {
            settings.boundary *= 2;
        }
        ring.low_water = ring
            .size
            .saturating_sub(settings.least_room.min(settings.stop));
        self.settings.set(settings);
        settings
    }

    fn set_clock(&self, kind: u32) -> Result {
        self.clock.set(
            *[Clock::Real, Clock::Monotonic, Clock::Monotonic]
                .get(kind as usize)
                .ok_or(EINVAL)?,
        );
        Ok(())
    }

    /// Moves the written position, as far as that can go. Returns by how much.
    fn move_to(&self, wanted: u64) -> u64 {
        let mut ring = self.stream().ring.borrow_mut();
        let new = wanted.clamp(ring.sent, ring.played + ring.size);
        let old = core::mem::replace(&mut ring.written, new);
        drop(ring);
        self.card.sound.feed(self.index);
        old.abs_diff(new)
    }

    fn written(&self) -> u64 {
        self.stream().ring.borrow().written
    }

    async fn set_up(&self, offer: &mut Offer) -> Result {
        let (period, size) = offer.choose()?;
        let mut pages = Vec::new();
        while pages.len() * PAGE_SIZE < size as usize * FRAME_BYTES {
            pages.push(memory::frame().await?);
        }
        self.expect(&[State::Open, State::Setup, State::Prepared])
            .or(Err(EBADFD))?;
        let is_mapped = self
            .memory
            .borrow()
            .as_ref()
            .is_some_and(|it| Rc::strong_count(it) > 1);
        ensure(!is_mapped, EBADFD)?;
        self.memory
            .replace(Some(SharedMemory::pinned(pages.clone())));
        self.stream().ring.replace(Ring {
            pages,
            size,
            ..Ring::default()
        });
        self.apply(Settings {
            least_room: period,
            start: 1,
            stop: size,
            ..Settings::new_zeroed()
        });
        self.enter(State::Setup);
        Ok(())
    }

    async fn play(&self, transfer: &mut Transfer<'_>) -> Result {
        const READY: &[State] = &[State::Prepared, State::Running];
        ensure(transfer.remaining().is_multiple_of(FRAME_BYTES), EINVAL)?;
        self.expect(READY)?;
        while transfer.remaining() > 0 {
            transfer
                .wait(&self.stream().changed, || {
                    self.expect(READY).is_err() || self.room() > 0
                })
                .await?;
            self.expect(READY)?;
            let (at, wanted) = (self.written(), (transfer.remaining() / FRAME_BYTES) as u64);
            let part = self
                .stream()
                .ring
                .borrow()
                .part(at, wanted.min(self.room()));
            transfer.take(&part.frame, part.range.clone()).await?;
            self.move_to(at + (part.range.len() / FRAME_BYTES) as u64);
            if self.state() == State::Prepared && self.queued() >= self.settings.get().start {
                self.enter(State::Running);
            }
        }
        Ok(())
    }

    /// Returns once the last frame has been heard.
    async fn drain(&self, caller: &dyn Caller, flags: u32) -> Result {
        match self.state() {
            State::Open => return Err(EBADFD),
            State::Setup | State::Underrun => self.enter(State::Setup),
            _ => self.enter(State::Draining),
        }
        ensure(flags & linux::O_NONBLOCK == 0, EAGAIN)?;
        caller
            .wait_until(&self.stream().changed, || self.state() != State::Draining)
            .await?;
        let unheard = Nanos(self.stream().delay() * 1_000_000_000 / u64::from(RATE));
        caller.sleep_until(now() + unheard).await
    }

    /// `struct snd_pcm_status`.
    fn status(&self) -> Vec<u8> {
        let (state, time) = (self.state(), Timespec::from_span(self.clock.get().read()));
        let (ring, room) = (self.stream().ring.borrow(), self.room());
        let delay = if matches!(state, State::Running | State::Draining) {
            self.stream().delay()
        } else {
            0
        };
        let position = Timespec::from_span(Nanos::from_micros(
            ring.played * 1_000_000 / u64::from(RATE),
        ));
        let frames = [ring.written, ring.played, delay, room, room, 0, 0];
        [
            (state as u64).as_bytes(),
            [Timespec::from_span(self.triggered.get()), time].as_bytes(),
            frames.as_bytes(),
            [position, time].as_bytes(),
            &[0; 24],
        ]
        .concat()
    }

    /// Trades positions through a `struct snd_pcm_sync_ptr`.
    async fn synchronize(&self, caller: &dyn Caller, words: UserPtr<[u64; 11]>) -> Result {
        const CHECK: u64 = 1;
        const KEEP_WRITTEN: u64 = 2;
        const KEEP_LEAST_ROOM: u64 = 4;
        let [flags, .., written, least_room] = words.read(caller).await?;
        if flags & CHECK != 0 {
            self.expect(&[State::Prepared, State::Running, State::Draining])?;
        }
        if self.state() != State::Open {
            if flags & KEEP_WRITTEN == 0 {
                self.move_to(written);
            }
            if flags & KEEP_LEAST_ROOM == 0 {
                self.apply(Settings {
                    least_room,
                    ..self.settings.get()
                });
            }
        }
        let (state, time) = (
            self.state() as u64,
            Timespec::from_span(self.clock.get().read()),
        );
        let (played, least_room) = (
            self.stream().ring.borrow().played,
            self.settings.get().least_room,
        );
        let reply = [
            [flags, state, played].as_bytes(),
            time.as_bytes(),
            &[0; 32],
            [self.written(), least_room].as_bytes(),
        ]
        .concat();
        UserPtr::new(words.address)
            .write_array(caller, &reply)
            .await
    }

    async fn control(
        &self,
        caller: &dyn Caller,
        flags: u32,
        request: u32,
        argument: u64,
    ) -> Result {
        use State::*;
        const ACTIVE: &[State] = &[Prepared, Running, Draining];
        let (number, long) = (UserPtr::<u32>::new(argument), UserPtr::<u64>::new(argument));
        match request {
            PVERSION => number.write(caller, VERSION).await?,
            INFO => {
                UserPtr::new(argument)
                    .write_array(caller, &self.card.describe(self.index))
                    .await?
            }
            // Linux ignores the first too, and the second changes nothing for a 64-bit program.
            TSTAMP | USER_PVERSION => {}
            TTSTAMP => self.set_clock(number.read(caller).await?)?,
            HW_REFINE | HW_PARAMS => {
                let mut offer: Offer = UserPtr::new(argument).read(caller).await?;
                match request {
                    HW_REFINE => offer.refine()?,
                    _ => self.set_up(&mut offer).await?,
                }
                UserPtr::new(argument).write(caller, offer).await?;
            }
            HW_FREE => {
                self.expect(&[Setup, Prepared]).or(Err(EBADFD))?;
                self.enter(Open);
            }
            SW_PARAMS => {
                let settings: Settings = UserPtr::new(argument).read(caller).await?;
                ensure(self.state() != Open, EBADFD)?;
                ensure(settings.least_room > 0, EINVAL)?;
                self.set_clock(settings.clock)?;
                UserPtr::new(argument)
                    .write(caller, self.apply(settings))
                    .await?;
            }
            STATUS | STATUS_EXT => {
                UserPtr::new(argument)
                    .write_array(caller, &self.status())
                    .await?
            }
            HWSYNC => self.expect(ACTIVE)?,
            DELAY => {
                self.expect(ACTIVE)?;
                long.write(caller, self.stream().delay()).await?;
            }
            SYNC_PTR => self.synchronize(caller, UserPtr::new(argument)).await?,
            CHANNEL_INFO => {
                let channel = number.read(caller).await?;
                ensure((channel as usize) < CHANNELS, EINVAL)?;
                number
                    .write_array(
                        caller,
                        &[channel, 0, 0, 0, 16 * channel, 8 * FRAME_BYTES as u32],
                    )
                    .await?;
            }
            PREPARE => {
                ensure(self.state() != Open, EBADFD)?;
                ensure(!matches!(self.state(), Running | Draining), EBUSY)?;
                let mut ring = self.stream().ring.borrow_mut();
                (ring.written, ring.sent, ring.played) = (0, 0, 0);
                self.state.set(Prepared);
            }
            RESET => _ = self.expect(ACTIVE).map(|()| self.move_to(0))?,
            START => {
                ensure(self.state() == Prepared, EBADFD)?;
                ensure(self.room() < self.settings.get().stop, EPIPE)?;
                self.enter(Running);
            }
            DROP => ensure(self.state() != Open, EBADFD).map(|()| self.enter(Setup))?,
            DRAIN => self.drain(caller, flags).await?,
            REWIND | FORWARD => {
                let frames = long.read(caller).await?;
                self.expect(ACTIVE)?;
                let moved = self.move_to(match request {
                    REWIND => self.written().saturating_sub(frames),
                    _ => self.written().saturating_add(frames),
                });
                long.write(caller, moved).await?;
            }
            WRITEI_FRAMES => {
                let [_, address, frames] = UserPtr::<[u64; 3]>::new(argument).read(caller).await?;
                let segments = [IoVec {
                    address,
                    len: frames.saturating_mul(FRAME_BYTES as u64),
                }];
                let mut transfer = Transfer::new(caller, &segments)?;
                transfer.flags = flags;
                let result = self.play(&mut transfer).await;
                long.write(caller, (transfer.outcome(result)? / FRAME_BYTES) as u64)
                    .await?;
            }
            PAUSE | RESUME => return Err(ENOSYS),
            _ => return Err(ENOTTY),
        }
        Ok(())
    }
}

impl Drop for Pcm {
    fn drop(&mut self) {
        self.enter(State::Open);
        self.stream().ring.take();
        self.card.is_open[self.index].set(false);
    }
}

impl FileOps for Pcm {
    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        Box::pin(self.play(transfer))
    }

    fn poll(&self) -> Events {
        // Looking must wake no one, so this leaves the state as it is.
        let (room, settings) = (self.room(), self.settings.get());
        match self.state.get() {
            State::Running if room >= settings.stop => Events::WRITABLE | Events::ERROR,
            State::Prepared | State::Running => Events::when(false, room >= settings.least_room),
            State::Draining if self.queued() > 0 => Events::empty(),
            _ => Events::WRITABLE | Events::ERROR,
        }
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.stream().changed)
    }

    fn ioctl<'a>(
        &'a self,
        caller: &'a dyn Caller,
        flags: u32,
        request: u32,
        argument: u64,
    ) -> Boxed<'a, usize> {
        done(self.control(caller, flags, request, argument))
    }

    fn pages(&self) -> Result<Rc<dyn PageSource>> {
        Ok(self.memory.borrow().clone().ok_or(EBADFD)?)
    }

    /// Far beyond lie the pages of positions that a card may offer. Programs do without them.
    fn mappable_pages(&self) -> u64 {
        self.stream().ring.borrow().pages.len() as u64
    }
}
