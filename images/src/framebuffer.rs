//! Drawing through Linux's fbdev interface.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Result, ensure};
use memmap2::{MmapMut, MmapOptions};

const FBIOGET_VSCREENINFO: libc::Ioctl = 0x4600;
const FBIOPUT_VSCREENINFO: libc::Ioctl = 0x4601;
const FBIOGET_FSCREENINFO: libc::Ioctl = 0x4602;
const FBIOPAN_DISPLAY: libc::Ioctl = 0x4606;

/// `struct fb_var_screeninfo`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Mode {
    size: [u32; 2],
    virtual_size: [u32; 2],
    offset: [u32; 2],
    bits_per_pixel: u32,
    grayscale: u32,
    /// The offset, length and bit order of red, green, blue and alpha.
    channels: [[u32; 3]; 4],
    rest: [u32; 20],
}

/// `struct fb_fix_screeninfo`.
#[derive(Default)]
#[repr(C)]
struct Layout {
    name_and_address: [u64; 3],
    memory_size: u32,
    type_and_pan_steps: [u32; 5],
    line_length: u32,
    rest: [u32; 7],
}

const _: () = assert!(size_of::<Mode>() == 160 && size_of::<Layout>() == 80);

/// A screen of XRGB8888 pixels.
pub struct Framebuffer {
    device: File,
    memory: MmapMut,
    mode: Mode,
    line_length: usize,
}

impl Framebuffer {
    /// Opens the device. With a `size` it asks the device to shrink to that, and clears it.
    /// Without, it leaves it as another program has set it up.
    pub fn open(path: &Path, size: Option<[usize; 2]>) -> Result<Self> {
        let device = File::options().read(true).write(true).open(path)?;
        let mut mode = Mode::default();
        mode_ioctl(&device, FBIOGET_VSCREENINFO, &mut mode)?;
        // A device whose size is fixed refuses both.
        let attempts = size.map(|size| {
            let [width, height] = size.map(|length| length as u32);
            [
                [width, height],
                [width.min(mode.size[0]), height.min(mode.size[1])],
            ]
        });
        for size in attempts.into_iter().flatten() {
            let mut wanted = Mode {
                size,
                virtual_size: size,
                offset: [0; 2],
                bits_per_pixel: 32,
                ..mode
            };
            if mode_ioctl(&device, FBIOPUT_VSCREENINFO, &mut wanted).is_ok() {
                mode = wanted;
                break;
            }
        }
        ensure!(
            mode.bits_per_pixel == 32
                && matches!(mode.channels, [[16, 8, _], [8, 8, _], [0, 8, _], _]),
            "its pixels are not XRGB8888"
        );
        mode.offset = [0; 2];

        let mut layout = Layout::default();
        // SAFETY: the request writes one `fb_fix_screeninfo`, which `Layout` mirrors in integers.
        check(unsafe { libc::ioctl(device.as_raw_fd(), FBIOGET_FSCREENINFO, &raw mut layout) })?;
        let line_length = layout.line_length as usize;
        let bytes = line_length * mode.size[1] as usize;
        ensure!(
            mode.size[0] as usize * 4 <= line_length
                && (1..=layout.memory_size as usize).contains(&bytes),
            "its memory is smaller than its screen"
        );
        // SAFETY: a device's memory cannot be truncated, and this program only writes to it, so
        // what others write there cannot affect it.
        let mut memory = unsafe { MmapOptions::new().len(bytes).map_mut(&device)? };
        if size.is_some() {
            memory.fill(0);
        }
        Ok(Self {
            device,
            memory,
            mode,
            line_length,
        })
    }

    /// Width and height.
    pub fn size(&self) -> [usize; 2] {
        self.mode.size.map(|length| length as usize)
    }

    /// The rows of pixels, from the top.
    pub fn rows(&mut self) -> impl Iterator<Item = &mut [[u8; 4]]> {
        let [width, _] = self.size();
        let lines = self.memory.chunks_exact_mut(self.line_length);
        lines.map(move |line| &mut line.as_chunks_mut().0[..width])
    }

    /// Shows what has been drawn, with one system call.
    pub fn present(&self) {
        // A device that cannot pan shows its memory without being asked.
        let _ = mode_ioctl(&self.device, FBIOPAN_DISPLAY, &mut self.mode.clone());
    }
}

fn mode_ioctl(device: &File, request: libc::Ioctl, mode: &mut Mode) -> io::Result<()> {
    // SAFETY: each request passed here reads or writes one `fb_var_screeninfo`, which `Mode`
    // mirrors in integers.
    check(unsafe { libc::ioctl(device.as_raw_fd(), request, &raw mut *mode) })
}

fn check(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}
