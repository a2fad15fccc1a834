//! The network interfaces that the guest seems to have. No packet passes through them.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use linux_raw_sys::net::{AF_INET, net_device_flags::*};

use crate::memory::UserPtr;
use crate::prelude::*;
use crate::vfs::Caller;

#[derive(Clone, Copy)]
pub struct Interface {
    pub index: u32,
    pub name: &'static str,
    pub flags: u32,
    /// An `ARPHRD_` constant, and the address of that kind.
    pub hardware: (u16, [u8; 6]),
    pub mtu: u32,
    /// Each with the length of its prefix.
    pub v4: (Ipv4Addr, u8),
    pub v6: (Ipv6Addr, u8),
}

const UP: u32 = IFF_UP as u32 | IFF_RUNNING as u32 | IFF_LOWER_UP as u32;

pub const LOOPBACK: Interface = Interface {
    index: 1,
    name: "lo",
    flags: UP | IFF_LOOPBACK as u32,
    hardware: (772, [0; 6]),
    mtu: 65_536,
    v4: (Ipv4Addr::LOCALHOST, 8),
    v6: (Ipv6Addr::LOCALHOST, 128),
};

/// Stands for the host's network. RFC 7335 keeps its IPv4 address for uses that never leave a
/// machine, so it hides no real one. Its IPv6 address is a local one, so programs try IPv4 first.
pub const OUTSIDE: Interface = Interface {
    index: 2,
    name: "eth0",
    flags: UP | IFF_NOARP as u32,
    hardware: (1, [2, 0, 0, 0, 0, 2]),
    mtu: 1500,
    v4: (Ipv4Addr::new(192, 0, 0, 2), 32),
    v6: (Ipv6Addr::new(0xfd52, 0x444c, 0x4e00, 0, 0, 0, 0, 2), 128),
};

/// Those of a guest that `has_outside`, or has only its loopback.
pub fn all(has_outside: bool) -> &'static [Interface] {
    &[LOOPBACK, OUTSIDE][..1 + usize::from(has_outside)]
}

impl Interface {
    /// Its address of the family of `other`.
    pub fn address_like(&self, other: IpAddr) -> IpAddr {
        if other.is_ipv4() {
            self.v4.0.into()
        } else {
            self.v6.0.into()
        }
    }

    pub fn has(&self, ip: IpAddr) -> bool {
        self.address_like(ip) == ip || self.index == LOOPBACK.index && ip.is_loopback()
    }
}

/// `struct ifreq`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Request {
    name: [u8; 16],
    value: [u8; 24],
}

impl Request {
    fn new(interface: &Interface, value: &[u8]) -> Self {
        let mut request = Self::new_zeroed();
        request.name[..interface.name.len()].copy_from_slice(interface.name.as_bytes());
        request.value[..value.len()].copy_from_slice(value);
        request
    }
}

fn socket_address(ip: u32) -> Vec<u8> {
    [AF_INET.to_le_bytes(), ip.to_be_bytes()].concat()
}

/// Answers the questions that any socket takes about `interfaces`. Nothing can be changed.
pub async fn ioctl(
    caller: &dyn Caller,
    interfaces: &[Interface],
    request: u32,
    argument: u64,
) -> Result {
    use linux_raw_sys::ioctl::*;
    if request == SIOCGIFCONF {
        let pointer = UserPtr::<[u64; 2]>::new(argument);
        let [room, buffer] = pointer.read(caller).await?;
        let mut list: Vec<_> = (interfaces.iter())
            .map(|it| Request::new(it, &socket_address(it.v4.0.into())))
            .collect();
        if buffer != 0 {
            list.truncate(room as u32 as usize / size_of::<Request>());
            UserPtr::new(buffer).write_array(caller, &list).await?;
        }
        return pointer
            .write(caller, [list.as_bytes().len() as u64, buffer])
            .await;
    }
    ensure((SIOCGIFNAME..=SIOCSIFTXQLEN).contains(&request), ENOTTY)?;
    let pointer = UserPtr::<Request>::new(argument);
    let Request { name, value } = pointer.read(caller).await?;
    let is_meant = |it: &&Interface| match request {
        SIOCGIFNAME => value.starts_with(it.index.as_bytes()),
        _ => name.split(|&byte| byte == 0).next() == Some(it.name.as_bytes()),
    };
    let it = interfaces.iter().find(is_meant).ok_or(ENODEV)?;
    let answer = match request {
        SIOCGIFNAME | SIOCGIFINDEX => it.index.as_bytes().to_vec(),
        SIOCGIFFLAGS => it.flags.as_bytes()[..2].to_vec(),
        SIOCGIFMTU => it.mtu.as_bytes().to_vec(),
        SIOCGIFADDR | SIOCGIFDSTADDR => socket_address(it.v4.0.into()),
        SIOCGIFNETMASK => socket_address(u32::MAX << (32 - it.v4.1)),
        SIOCGIFBRDADDR => socket_address(0),
        SIOCGIFHWADDR => [it.hardware.0.as_bytes(), &it.hardware.1].concat(),
        SIOCGIFMETRIC | SIOCGIFTXQLEN | SIOCGIFMAP => Vec::new(),
        // To bring up an interface that is up changes nothing.
        SIOCSIFFLAGS if value.starts_with(&it.flags.as_bytes()[..2]) => return Ok(()),
        SIOCSIFADDR if value.starts_with(&socket_address(it.v4.0.into())) => return Ok(()),
        _ => return Err(EPERM),
    };
    pointer.write(caller, Request::new(it, &answer)).await
}
