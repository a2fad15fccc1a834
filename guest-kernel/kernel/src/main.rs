//! The bootable image of the guest kernel.

#![no_std]
#![no_main]

redline_machine::entry!(redline_kernel::main);
