//! Which addresses a guest with `--net` may reach.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// Where the host connects when the guest names `wanted`. It is `None` for an address of the host's
/// loopback or of its own link, however that is spelt, unless it is one of the `resolvers`.
pub fn destination(wanted: SocketAddr, resolvers: &[SocketAddr]) -> Option<SocketAddr> {
    let (ip, port) = (wanted.ip().to_canonical(), wanted.port());
    let resolver = resolvers
        .iter()
        .find(|it| (it.ip().to_canonical(), it.port()) == (ip, port));
    let is_local = match ip {
        IpAddr::V4(ip) => is_local_v4(ip),
        IpAddr::V6(ip) => is_local_v6(ip),
    };
    resolver
        .copied()
        .or((!is_local && port != 0).then(|| SocketAddr::new(ip, port)))
}

/// Linux takes 0.0.0.0 for the loopback, and gives the host a copy of what it sends to many.
fn is_local_v4(ip: Ipv4Addr) -> bool {
    ip.octets()[0] == 0
        || ip.is_loopback()
        || ip.is_link_local()
        || ip.is_multicast()
        || ip.is_broadcast()
}

fn is_local_v6(ip: Ipv6Addr) -> bool {
    let v4 = |high: u16, low: u16| Ipv4Addr::from(u32::from(high) << 16 | u32::from(low));
    match ip.segments() {
        // The unspecified address, the loopback, and the old ways to hold an IPv4 address.
        [0, 0, 0, 0, ..] => true,
        // NAT64 and 6to4 lead to the IPv4 address that they hold.
        [0x64, 0xff9b, .., high, low] | [0x2002, high, low, ..] => is_local_v4(v4(high, low)),
        // What 169.254.169.254 is on Amazon's machines.
        [0xfd00, 0xec2, ..] => true,
        _ => ip.is_unicast_link_local() || ip.is_multicast(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ip: &str, port: u16) -> SocketAddr {
        SocketAddr::new(ip.parse().unwrap(), port)
    }

    #[test]
    fn no_spelling_reaches_the_loopback_or_the_link() {
        let v4 = [
            "127.0.0.1",
            "127.255.0.9",
            "0.0.0.0",
            "0.1.2.3",
            "169.254.0.1",
            "224.0.0.1",
            "255.255.255.255",
        ];
        let spelt = v4.map(|ip| {
            ["", "::ffff:", "::", "::ffff:0:", "64:ff9b::"].map(|prefix| format!("{prefix}{ip}"))
        });
        let v6 = [
            "::",
            "::1",
            "fe80::1",
            "febf::1",
            "ff02::1",
            "2002:7f00:1::",
            "2002:a9fe:1::",
            "fd00:ec2::254",
        ];
        for ip in spelt.as_flattened().iter().map(String::as_str).chain(v6) {
            assert_eq!(
                destination(at(ip, 80), &[at("127.0.0.1", 53)]),
                None,
                "{ip}"
            );
        }
    }

    #[test]
    fn other_addresses_are_reached_as_they_are() {
        for ip in [
            "192.0.2.1",
            "10.0.0.1",
            "128.0.0.1",
            "169.255.0.1",
            "2001:db8::1",
            "64:ff9b::192.0.2.1",
        ] {
            assert_eq!(destination(at(ip, 80), &[]), Some(at(ip, 80)), "{ip}");
        }
        assert_eq!(
            destination(at("::ffff:192.0.2.1", 80), &[]),
            Some(at("192.0.2.1", 80))
        );
        assert_eq!(destination(at("192.0.2.1", 0), &[]), None);
    }

    #[test]
    fn a_resolver_is_reached_on_its_own_port_and_link() {
        let resolvers = [at("127.0.0.53", 53), "[fe80::1%7]:53".parse().unwrap()];
        for (wanted, reached) in [
            (at("127.0.0.53", 53), Some(resolvers[0])),
            (at("::ffff:127.0.0.53", 53), Some(resolvers[0])),
            (at("fe80::1", 53), Some(resolvers[1])),
            (at("127.0.0.53", 54), None),
            (at("127.0.0.1", 53), None),
        ] {
            assert_eq!(destination(wanted, &resolvers), reached, "{wanted}");
        }
    }
}
