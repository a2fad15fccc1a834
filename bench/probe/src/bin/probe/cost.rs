//! What the basic operations cost.

use std::fs::File;
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::parent_id;

use anyhow::Result;
use memmap2::MmapMut;
use redline_images::clock;
use redline_probe::{Operation, Point};

use crate::{check, now};

const PAGE: usize = 4096;

/// Goes through a table of 16 KiB at random. No step can begin before the last has ended.
pub fn compute(steps: usize) {
    let (mut table, mut state) = ([1u32; 4096], 1u32);
    for _ in 0..steps {
        let entry = &mut table[(state >> 20) as usize];
        state = state.wrapping_mul(1_664_525).wrapping_add(*entry);
        *entry ^= state;
    }
    black_box(table);
}

pub fn repeat(operation: Operation, batches: u32) -> Result<Vec<Point>> {
    let count = match operation {
        Operation::Compute => 5_000_000,
        Operation::ReadClock => 500_000,
        Operation::NullCall => 500,
        Operation::Touch => 4096,
    };
    // None of it is unmapped, so each batch gets memory that the machine has not used yet.
    let mut memories = Vec::new();
    let mut batch = |_| {
        let start = now();
        match operation {
            Operation::Compute => compute(count),
            Operation::ReadClock => (0..count).for_each(|_| _ = black_box(clock::now())),
            Operation::NullCall => (0..count).for_each(|_| _ = black_box(parent_id())),
            Operation::Touch => {
                let mut memory = MmapMut::map_anon(count * PAGE)?;
                memory.chunks_mut(PAGE).for_each(|page| page[0] = 1);
                memories.push(black_box(memory));
            }
        }
        Ok((start, (now() - start) * 1e9 / count as f64))
    };
    (0..batches).map(&mut batch).collect()
}

pub fn read(path: &str, chunk_kib: usize) -> Result<Vec<Point>> {
    let mut buffer = vec![1; chunk_kib << 10];
    let (start, mut file, mut total) = (now(), File::open(path)?, 0);
    while let count @ 1.. = file.read(&mut buffer)? {
        total += count;
    }
    Ok(vec![(start, total as f64 / 1e6 / (now() - start))])
}

/// The context switches of lmbench's `lat_ctx`, with the pipes' cost left in.
pub fn ring(tasks: u32, seconds: f64) -> Result<Vec<Point>> {
    let (mut input, mut first) = io::pipe()?;
    for _ in 1..tasks {
        let (next, mut output) = io::pipe()?;
        // SAFETY: there is one thread, so the child's copy of memory is consistent.
        if check(unsafe { libc::fork() })? == 0 {
            drop((first, next));
            while input.read_exact(&mut [0]).is_ok() && output.write_all(&[0]).is_ok() {}
            std::process::exit(0);
        }
        input = next;
    }
    let mut batch = |_| {
        let (start, mut hops) = (now(), 0);
        while hops == 0 || now() < start + seconds / 10.0 {
            first.write_all(&[0])?;
            input.read_exact(&mut [0])?;
            hops += tasks;
        }
        Ok((start, (now() - start) * 1e6 / f64::from(hops)))
    };
    (0..10).map(&mut batch).collect()
}

pub fn create_vm(furnished: bool) -> Result<()> {
    const KVM_CREATE_VM: libc::Ioctl = 0xae01;
    const KVM_CREATE_VCPU: libc::Ioctl = 0xae41;
    const KVM_SET_USER_MEMORY_REGION: libc::Ioctl = 0x4020_ae46;
    const KVM_CREATE_IRQCHIP: libc::Ioctl = 0xae60;
    const KVM_IOEVENTFD: libc::Ioctl = 0x4040_ae79;
    let kvm = File::options().read(true).write(true).open("/dev/kvm")?;
    let memory = MmapMut::map_anon(1 << 30)?;
    // `struct kvm_userspace_memory_region`: slot and flags, guest address, size, our address.
    let region = [0, 0, memory.len() as u64, memory.as_ptr() as u64];
    // SAFETY: only `region` and `doorbell` are read. No vCPU runs, so KVM never touches the memory.
    unsafe {
        let vm = check(libc::ioctl(kvm.as_raw_fd(), KVM_CREATE_VM, 0))?;
        check(libc::ioctl(vm, KVM_SET_USER_MEMORY_REGION, &region))?;
        if furnished {
            // `struct kvm_ioeventfd`: the guest address is word 2, the length 4, the eventfd 5.
            let mut doorbell = [0; 16];
            (doorbell[2], doorbell[4], doorbell[5]) = (1 << 30, 4, check(libc::eventfd(0, 0))?);
            check(libc::ioctl(vm, KVM_CREATE_IRQCHIP, 0))?;
            check(libc::ioctl(vm, KVM_IOEVENTFD, &doorbell))?;
        }
        check(libc::ioctl(vm, KVM_CREATE_VCPU, 0))?;
    }
    Ok(())
}
