//! `--publish` and `--net`: the host's ports that lead to the guest, and where it may connect.

use std::fmt::{self, Display};
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use redline_abi::net::MOST_PUBLISHED;
use redline_devices::Device;
use redline_devices::net::{self, Port, Traffic};

use crate::cli::{Publication, RunOptions};
use crate::failure::{Context, Result, fail};
use crate::{descriptors, sandbox};

impl Display for Publication {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let protocol = if self.guest.is_udp { "UDP" } else { "TCP" };
        write!(out, "{protocol} port {}", self.host)
    }
}

impl Publication {
    fn bind(&self) -> Result<Port> {
        let port = Port::bind(self.host, self.guest.is_udp);
        let remedy = match port.as_ref().map_err(|error| error.kind()) {
            Err(ErrorKind::AddrNotAvailable) => "give one of the host's own addresses",
            Err(ErrorKind::PermissionDenied) => "choose a HOSTPORT of 1024 or more",
            _ => "choose another HOSTPORT",
        };
        port.cannot_so(format_args!("publish the host's {self}"), remedy)
    }
}

/// What the options give the guest of the host's network.
pub struct Network {
    ports: Vec<Port>,
    /// With `--net`.
    pub names: Option<NameService>,
    /// By class.
    pub traffic: Arc<[Traffic; 2]>,
}

/// How the host resolves names.
pub struct NameService {
    /// Its `/etc/resolv.conf`.
    pub settings: String,
    resolvers: Vec<SocketAddr>,
}

impl NameService {
    fn new(settings: String) -> Self {
        const DNS: u16 = 53;
        let resolver = |line: &str| {
            let mut words = line
                .strip_prefix("nameserver")?
                .split([' ', '\t', '#', ';']);
            let word = words.find(|word| !word.is_empty())?;
            let (ip, link) = word.split_once('%').unwrap_or((word, "0"));
            Some(match ip.parse().ok()? {
                IpAddr::V6(ip) => SocketAddrV6::new(ip, DNS, 0, link_index(link)?).into(),
                // The C library takes this for the loopback.
                ip if ip.is_unspecified() => (Ipv4Addr::LOCALHOST, DNS).into(),
                ip => SocketAddr::new(ip, DNS),
            })
        };
        let mut resolvers: Vec<_> = settings.lines().filter_map(resolver).collect();
        if resolvers.is_empty() {
            resolvers.push((Ipv4Addr::LOCALHOST, DNS).into());
        }
        Self {
            settings,
            resolvers,
        }
    }

    pub fn addresses(&self) -> Vec<IpAddr> {
        self.resolvers.iter().map(SocketAddr::ip).collect()
    }
}

/// `link` is the number or the name of one of the host's interfaces.
fn link_index(link: &str) -> Option<u32> {
    link.parse().ok().or_else(|| {
        let socket = std::os::unix::net::UnixDatagram::unbound().ok()?;
        rustix::net::netdevice::name_to_index(socket, link).ok()
    })
}

impl Network {
    /// Takes the host's ports.
    pub fn open(options: &RunOptions) -> Result<Self> {
        if options.publish.len() as u64 > MOST_PUBLISHED {
            fail!("there can be {MOST_PUBLISHED} published ports at most; publish fewer");
        }
        // Two TCP sockets can be bound to a port for as long as neither listens.
        for (index, one) in options.publish.iter().enumerate() {
            let clashes = |other: &Publication| {
                let (ours, theirs) = (one.host.ip(), other.host.ip());
                (one.host.port(), one.guest.is_udp) == (other.host.port(), other.guest.is_udp)
                    && ours.is_ipv4() == theirs.is_ipv4()
                    && (ours == theirs || ours.is_unspecified() || theirs.is_unspecified())
            };
            if options.publish[..index].iter().any(clashes) {
                fail!("the host's {one} is published twice; give each HOSTPORT once");
            }
        }
        let ports = options.publish.iter().map(Publication::bind);
        let settings = || std::fs::read("/etc/resolv.conf").unwrap_or_default();
        let names = || NameService::new(String::from_utf8_lossy(&settings()).into());
        Ok(Self {
            ports: ports.collect::<Result<_>>()?,
            names: options.net.then(names),
            traffic: Arc::default(),
        })
    }

    /// The device, if the guest has any way in or out.
    pub fn into_device(self, options: &RunOptions) -> Result<Option<Device>> {
        if !options.has_network() {
            return Ok(None);
        }
        let resolvers = self.names.map(|names| names.resolvers);
        let network = net::Network {
            ports: self.ports,
            route: Box::new(move |wanted| net::destination(wanted, resolvers.as_ref()?)),
            most_sockets: descriptors::allowance(options)?,
            classes: !options.disabled().io,
            traffic: self.traffic,
            confine: sandbox::for_role(sandbox::Role::Network {
                may_connect: options.net,
            })?,
        };
        Ok(Some(network.into_device()))
    }
}

#[cfg(test)]
mod tests {
    use redline_abi::net::Published;

    use super::*;

    #[test]
    fn a_publication_is_an_address_two_ports_and_a_protocol() {
        for (text, host, port, is_udp) in [
            ("8080:80", "127.0.0.1:8080", 80, false),
            ("0.0.0.0:1:65535/tcp", "0.0.0.0:1", 65535, false),
            ("[::1]:5353:53/udp", "[::1]:5353", 53, true),
        ] {
            let (host, guest) = (host.parse().unwrap(), Published { port, is_udp });
            assert_eq!(text.parse(), Ok(Publication { host, guest }));
        }
        for (text, cause) in [
            ("80", "HOSTPORT:GUESTPORT"),
            ("0:80", "from 1 to 65535"),
            ("80:65536", "from 1 to 65535"),
            ("127.0.0.1:0:80", "from 1 to 65535"),
            ("localhost:80:80", "numeric address"),
            ("80:80/sctp", "/tcp or /udp"),
        ] {
            assert!(
                text.parse::<Publication>().unwrap_err().contains(cause),
                "{text}"
            );
        }
    }

    #[test]
    fn the_resolvers_are_those_that_the_c_library_would_ask() {
        let resolvers = |text: &str| format!("{:?}", NameService::new(text.into()).resolvers);
        assert_eq!(
            resolvers("search example\n#nameserver ::1"),
            "[127.0.0.1:53]"
        );
        assert_eq!(
            resolvers("nameserver\t127.0.0.53 # stub\nnameserver x\nnameserver fe80::1%lo\n"),
            "[127.0.0.53:53, [fe80::1%1]:53]"
        );
    }
}
