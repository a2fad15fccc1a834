//! `/dev/fb0`: Linux's fbdev interface to the virtio GPU.
//!
//! The kernel cannot see a program draw through a mapping, so it sends the picture to the GPU at
//! the refresh rate while one exists. `FBIOPAN_DISPLAY` sends it at once, and the refresh rests
//! while a program keeps doing that, so its frames are never caught half drawn.

use linux_raw_sys::ioctl::FBIO_WAITFORVSYNC;
use redline_abi::layout::{DISPLAY_HEIGHT, DISPLAY_WIDTH};

use crate::drivers::gpu::{Gpu, Size};
use crate::memory::{self, PageSource, SharedMemory, UserPtr};
use crate::prelude::*;
use crate::sched::Account;
use crate::sched::{self, Timer};
use crate::vfs::{Access, Caller, Driver, FileOps, Transfer, Vnode};
use redline_abi::realtime::Service;

pub const MAJOR: u32 = 29;
const FBIOGET_VSCREENINFO: u32 = 0x4600;
const FBIOPUT_VSCREENINFO: u32 = 0x4601;
const FBIOGET_FSCREENINFO: u32 = 0x4602;
const FBIOGETCMAP: u32 = 0x4604;
const FBIOPUTCMAP: u32 = 0x4605;
const FBIOPAN_DISPLAY: u32 = 0x4606;
const FBIOBLANK: u32 = 0x4611;
const FB_ACTIVATE_MASK: u32 = 15;
const FB_VISUAL_TRUECOLOR: u32 = 2;

const LINE_LENGTH: u32 = DISPLAY_WIDTH * 4;
const BYTES: u64 = LINE_LENGTH as u64 * DISPLAY_HEIGHT as u64;
const REFRESH: Nanos = Nanos(1_000_000_000 / 60);
/// How long the refresh rests after a pan.
const REST: Nanos = Nanos::from_secs(1);
/// While the GPU is this many commands behind, new frames wait for the refresh.
const MOST_UNANSWERED: usize = 16;

/// `struct fb_var_screeninfo`.
#[derive(Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Mode {
    size: [u32; 2],
    virtual_size: [u32; 2],
    offset: [u32; 2],
    bits_per_pixel: u32,
    grayscale: u32,
    /// The offset, length and bit order of red, green, blue and alpha.
    channels: [[u32; 3]; 4],
    nonstandard: u32,
    activate: u32,
    millimetres: [u32; 2],
    timing: [u32; 16],
}

impl Mode {
    fn of(Size { width, height }: Size) -> Self {
        Self {
            size: [width, height],
            virtual_size: [width, height],
            bits_per_pixel: 32,
            channels: [[16, 8, 0], [8, 8, 0], [0, 8, 0], [0; 3]],
            millimetres: [u32::MAX; 2],
            ..Self::default()
        }
    }
}

/// `struct fb_fix_screeninfo`.
#[derive(Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Properties {
    name: [u8; 16],
    physical_address: u64,
    size: u32,
    layout: [u32; 2],
    visual: u32,
    pan_steps: [u16; 4],
    line_length: u32,
    unused: [u32; 7],
}

/// `struct fb_cmap`, with the addresses of its red, green, blue and alpha values.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct ColourMap {
    start: u32,
    len: u32,
    channels: [u64; 4],
}

pub struct Screen {
    /// Red, green and blue. In true colour, as on Linux, they are only kept.
    colours: RefCell<[[u16; 256]; 3]>,
    gpu: &'static Gpu,
    /// Made when the device is first opened.
    memory: RefCell<Option<Rc<SharedMemory>>>,
    size: Cell<Size>,
    /// The GPU has not been sent what was last drawn.
    stale: Cell<bool>,
    last_pan: Cell<Option<Instant>>,
    refresh: RefCell<Option<Timer>>,
    /// Who opened it last. A picture that is drawn through a mapping has no other known author.
    user: RefCell<Weak<Account>>,
}

impl Screen {
    pub fn new(gpu: &'static Gpu) -> Self {
        let size = Cell::new(Size {
            width: DISPLAY_WIDTH,
            height: DISPLAY_HEIGHT,
        });
        let (memory, stale, last_pan, refresh, user) = Default::default();
        Self {
            colours: RefCell::new([core::array::from_fn(|level| level as u16 * 0x101); 3]),
            gpu,
            memory,
            size,
            stale,
            last_pan,
            refresh,
            user,
        }
    }

    fn memory(&self) -> Result<Rc<SharedMemory>> {
        self.memory.borrow().clone().ok_or(ENODEV)
    }

    fn is_mapped(&self) -> bool {
        self.memory
            .borrow()
            .as_ref()
            .is_some_and(|memory| Rc::strong_count(memory) > 1)
    }

    fn present(&'static self) {
        self.stale.set(self.gpu.unanswered() >= MOST_UNANSWERED);
        match self.stale.get() {
            true => self.refresh_at(now() + REFRESH),
            false => {
                if self
                    .user
                    .borrow()
                    .upgrade()
                    .is_some_and(|it| it.is_reserved())
                {
                    sched::raise_host(Service::Display);
                }
                self.gpu.present(self.size.get());
            }
        }
    }

    /// Makes sure that there is a refresh no later than `time`.
    fn refresh_at(&'static self, time: Instant) {
        let mut refresh = self.refresh.borrow_mut();
        if refresh.as_ref().is_none_or(|timer| timer.due() > time) {
            *refresh = Some(Timer::call(time, || self.refresh()));
        }
    }

    fn refresh(&'static self) {
        self.refresh.take();
        let rest_end = self
            .last_pan
            .get()
            .map(|pan| pan + REST)
            .filter(|&end| end > now());
        if self.stale.get() || rest_end.is_none() {
            self.present();
        }
        if self.is_mapped() {
            self.refresh_at(rest_end.unwrap_or(now() + REFRESH));
        }
    }

    /// Gets the last picture to the monitor, at the end of the run.
    pub async fn present_last(&self) {
        let drawn_unseen = self.refresh.take().is_some() && self.last_pan.get().is_none();
        if drawn_unseen || self.stale.get() {
            self.gpu.present(self.size.get());
        }
        while self.gpu.unanswered() > 0 {
            sched::sleep(Nanos::from_micros(200)).await;
        }
    }

    /// Reads or writes, as `direction` says.
    async fn copy(&'static self, transfer: &mut Transfer<'_>, direction: Access) -> Result {
        let memory = self.memory()?;
        while transfer.remaining() > 0
            && let Some(frame) = memory.resident(transfer.position / PAGE)
        {
            let range = transfer.position as usize % PAGE_SIZE..PAGE_SIZE;
            if direction == Access::READ {
                transfer.give(&frame, range).await?;
            } else {
                transfer.take(&frame, range).await?;
                self.stale.set(true);
                self.refresh_at(now() + REFRESH);
            }
        }
        ensure(
            direction == Access::READ || transfer.remaining() == 0,
            ENOSPC,
        )
    }

    async fn control(&'static self, caller: &dyn Caller, request: u32, argument: u64) -> Result {
        let mode = UserPtr::<Mode>::new(argument);
        match request {
            FBIOGET_VSCREENINFO => mode.write(caller, Mode::of(self.size.get())).await,
            FBIOPUT_VSCREENINFO => {
                let Mode {
                    size: [width, height],
                    activate,
                    bits_per_pixel,
                    ..
                } = mode.read(caller).await?;
                let fits =
                    (1..=DISPLAY_WIDTH).contains(&width) && (1..=DISPLAY_HEIGHT).contains(&height);
                ensure(fits && bits_per_pixel <= 32, EINVAL)?;
                let size = Size { width, height };
                if activate & FB_ACTIVATE_MASK == 0 {
                    self.size.set(size);
                }
                // The caller learns from this what it really got.
                mode.write(
                    caller,
                    Mode {
                        activate,
                        ..Mode::of(size)
                    },
                )
                .await
            }
            FBIOGET_FSCREENINFO => {
                let properties = Properties {
                    name: *b"redline\0\0\0\0\0\0\0\0\0",
                    size: BYTES as u32,
                    visual: FB_VISUAL_TRUECOLOR,
                    line_length: LINE_LENGTH,
                    ..Properties::default()
                };
                UserPtr::new(argument).write(caller, properties).await
            }
            FBIOGETCMAP | FBIOPUTCMAP => {
                let ColourMap {
                    start,
                    len,
                    channels,
                } = UserPtr::new(argument).read(caller).await?;
                let range = start as usize..start as usize + len as usize;
                let mut colours = *self.colours.borrow();
                for (values, address) in colours.iter_mut().zip(channels) {
                    let (values, at) = (
                        values.get_mut(range.clone()).ok_or(EINVAL)?,
                        UserPtr::new(address),
                    );
                    match request {
                        FBIOGETCMAP => at.write_array(caller, values).await?,
                        _ => values.copy_from_slice(&at.read_array(caller, range.len()).await?),
                    }
                }
                self.colours.replace(colours);
                Ok(())
            }
            FBIOPAN_DISPLAY => {
                ensure(mode.read(caller).await?.offset == [0, 0], EINVAL)?;
                self.last_pan.set(Some(now()));
                self.present();
                Ok(())
            }
            FBIO_WAITFORVSYNC => {
                sched::sleep(Nanos(REFRESH.0 - now().0 % REFRESH.0)).await;
                Ok(())
            }
            // The screen is never blank, so only unblanking succeeds.
            FBIOBLANK => ensure(argument == 0, EINVAL),
            _ => Err(ENOTTY),
        }
    }
}

impl Driver for &'static Screen {
    fn open<'a>(
        &'a self,
        _: &'a dyn Caller,
        file: &'a Vnode,
        _: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        Box::pin(async {
            ensure(file.inode.metadata().device.1 == 0, ENXIO)?;
            self.user.replace(Rc::downgrade(&sched::payer()));
            let mut frames = Vec::new();
            while self.memory.borrow().is_none() {
                if frames.len() as u64 == BYTES / PAGE {
                    self.gpu.attach(&frames);
                    self.memory.replace(Some(SharedMemory::pinned(frames)));
                    break;
                }
                frames.push(memory::frame().await?);
                sched::checkpoint().await;
            }
            Ok(Rc::new(*self) as Rc<dyn FileOps>)
        })
    }
}

impl FileOps for &'static Screen {
    fn is_seekable(&self) -> bool {
        true
    }

    fn end(&self) -> Option<u64> {
        Some(BYTES)
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.copy(transfer, Access::READ))
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.copy(transfer, Access::WRITE))
    }

    fn ioctl<'a>(
        &'a self,
        caller: &'a dyn Caller,
        _: u32,
        request: u32,
        argument: u64,
    ) -> Boxed<'a, usize> {
        done(self.control(caller, request, argument))
    }

    fn pages(&self) -> Result<Rc<dyn PageSource>> {
        // A program that is going to pan gets the time to draw its first frame.
        self.refresh_at(now() + Nanos::from_millis(100));
        Ok(self.memory()?)
    }
}
