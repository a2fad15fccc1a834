//! Drawing through Linux's fbdev interface.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Result, ensure};
use memmap2::{MmapMut, MmapOptions};

use crate::picture::Picture;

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

pub struct Framebuffer {
    device: File,
    memory: MmapMut,
    mode: Mode,
    line_length: usize,
}

impl Framebuffer {
    /// Opens the device, and asks it to shrink to `width` by `height`.
    pub fn open(path: &Path, width: usize, height: usize) -> Result<Self> {
        let device = File::options().read(true).write(true).open(path)?;
        let mut mode = Mode::default();
        mode_ioctl(&device, FBIOGET_VSCREENINFO, &mut mode)?;
        // A device whose size is fixed refuses both, and gets the picture centred.
        let (width, height) = (width as u32, height as u32);
        for size in [
            [width, height],
            [width.min(mode.size[0]), height.min(mode.size[1])],
        ] {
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
        let size = line_length * mode.size[1] as usize;
        ensure!(
            mode.size[0] as usize * 4 <= line_length
                && (1..=layout.memory_size as usize).contains(&size),
            "its memory is smaller than its screen"
        );
        // SAFETY: a device's memory cannot be truncated, and the player only writes to it, so what
        // others write there cannot affect the player.
        let mut memory = unsafe { MmapOptions::new().len(size).map_mut(&device)? };
        memory.fill(0);
        Ok(Self {
            device,
            memory,
            mode,
            line_length,
        })
    }

    /// Draws `picture` in the middle, cropped if need be, and presents it with one system call.
    pub fn show(&mut self, picture: &Picture) {
        let columns = Overlap::centred(picture.width, self.mode.size[0] as usize);
        let rows = Overlap::centred(picture.height, self.mode.size[1] as usize);
        let sources = picture.pixels.chunks_exact(picture.width).skip(rows.source);
        let targets = self
            .memory
            .chunks_exact_mut(self.line_length)
            .skip(rows.target);
        for (source, target) in sources.zip(targets).take(rows.length) {
            let source = &source[columns.source..][..columns.length];
            let target = &mut target.as_chunks_mut().0[columns.target..];
            for (target, source) in target.iter_mut().zip(source) {
                *target = (u32::from_be_bytes(*source) >> 8).to_le_bytes();
            }
        }
        // A device that cannot pan shows its memory without being asked.
        let _ = mode_ioctl(&self.device, FBIOPAN_DISPLAY, &mut self.mode.clone());
    }
}

/// Along one axis, where the picture and the screen meet.
#[derive(Debug, PartialEq, Eq)]
struct Overlap {
    source: usize,
    target: usize,
    length: usize,
}

impl Overlap {
    fn centred(picture: usize, screen: usize) -> Self {
        let length = picture.min(screen);
        Self {
            source: (picture - length) / 2,
            target: (screen - length) / 2,
            length,
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_picture_is_centred_or_cropped() {
        assert_eq!(
            Overlap::centred(520, 1280),
            Overlap {
                source: 0,
                target: 380,
                length: 520
            }
        );
        assert_eq!(
            Overlap::centred(1080, 720),
            Overlap {
                source: 180,
                target: 0,
                length: 720
            }
        );
    }
}
