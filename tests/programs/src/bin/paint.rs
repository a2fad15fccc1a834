//! Checks /dev/fb0's ioctls, and paints a 320x200 screen red, green, blue and yellow by quarters.
//! Then it prints `painted` and waits for the end of its input.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use libc::*;
use redline_test_programs::{poke, sys};

const FBIOGET_VSCREENINFO: usize = 0x4600;
const FBIOPUT_VSCREENINFO: usize = 0x4601;
const FBIOGET_FSCREENINFO: usize = 0x4602;
const FBIOPAN_DISPLAY: usize = 0x4606;

const WIDTH: u32 = 320;
const HEIGHT: u32 = 200;
const QUARTERS: [[u32; 2]; 2] = [[0xff0000, 0x00ff00], [0x0000ff, 0xffff00]];

fn main() {
    let device = File::options()
        .read(true)
        .write(true)
        .open("/dev/fb0")
        .unwrap();
    let fd = device.as_raw_fd();
    let ioctl =
        |request: usize, words: &mut [u32]| sys!(SYS_ioctl, fd, request, words.as_mut_ptr());

    let mut mode = [0; 40];
    ioctl(FBIOGET_VSCREENINFO, &mut mode).unwrap();
    assert_eq!(mode[..2], [1280, 720]);
    assert_eq!(mode[6..17], [32, 0, 16, 8, 0, 8, 8, 0, 0, 8, 0], "XRGB8888");
    assert_eq!(
        sys!(SYS_ioctl, fd, FBIOGET_VSCREENINFO, 8).unwrap_err().1,
        EFAULT
    );
    assert_eq!(ioctl(0x46ff, &mut mode).unwrap_err().1, ENOTTY);

    let mut huge = mode;
    huge[..4].fill(100_000);
    assert_eq!(ioctl(FBIOPUT_VSCREENINFO, &mut huge).unwrap_err().1, EINVAL);
    mode[..4].copy_from_slice(&[WIDTH, HEIGHT, WIDTH, HEIGHT]);
    ioctl(FBIOPUT_VSCREENINFO, &mut mode).unwrap();
    ioctl(FBIOGET_VSCREENINFO, &mut mode).unwrap();
    assert_eq!(mode[..2], [WIDTH, HEIGHT]);

    let mut layout = [0; 20];
    ioctl(FBIOGET_FSCREENINFO, &mut layout).unwrap();
    let (size, line_length) = (layout[6], layout[12]);
    assert!(line_length >= WIDTH * 4 && size >= line_length * HEIGHT);
    let screen = sys!(SYS_mmap, 0, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0).unwrap();
    for y in 0..HEIGHT {
        for x in 0..WIDTH {
            let colour = QUARTERS[(2 * y / HEIGHT) as usize][(2 * x / WIDTH) as usize];
            let pixel = screen + (y * line_length + x * 4) as usize;
            (pixel..)
                .zip(colour.to_le_bytes())
                .for_each(|(address, byte)| poke(address, byte));
        }
    }
    ioctl(FBIOPAN_DISPLAY, &mut mode).unwrap();
    println!("painted");
    io::copy(&mut io::stdin(), &mut io::sink()).unwrap();
}
