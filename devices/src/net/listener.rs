//! A published TCP port.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use redline_abi::net::ACCEPT_WINDOW;
use rustix::io::Errno;
use rustix::net::{self, Shutdown, SocketFlags, sockopt};

use super::Result;

pub struct Listener {
    pub socket: OwnedFd,
    /// How many more connections the guest takes. The others wait in the host's backlog.
    pub credit: u64,
}

impl Listener {
    /// `SO_REUSEADDR` lets it have a port whose last connections linger. But it would also let
    /// another program bind the port while the guest does not listen, so it is off meanwhile.
    pub fn bind(socket: OwnedFd, address: SocketAddr) -> Result<Self> {
        // The guest does not gather small writes, and the host should not make them wait.
        sockopt::set_tcp_nodelay(&socket, true)?;
        let this = Self {
            socket,
            credit: ACCEPT_WINDOW,
        };
        match net::bind(&this.socket, &address) {
            Err(Errno::ADDRINUSE) => {
                sockopt::set_socket_reuseaddr(&this.socket, true)?;
                net::bind(&this.socket, &address)?;
                // Linux now takes the port to be shared, until a socket listens on it.
                this.listen(0)?;
                this.unlisten()?;
            }
            result => result?,
        }
        Ok(this)
    }

    pub fn listen(&self, backlog: u64) -> Result {
        sockopt::set_socket_reuseaddr(&self.socket, true)?;
        net::listen(&self.socket, backlog.try_into().unwrap_or(i32::MAX))
    }

    /// Resets the connections that wait, and keeps the port.
    pub fn unlisten(&self) -> Result {
        sockopt::set_socket_reuseaddr(&self.socket, false)?;
        net::shutdown(&self.socket, Shutdown::Read)
    }

    /// `None` if no connection waits.
    pub fn accept(&mut self) -> Result<Option<(OwnedFd, SocketAddr)>> {
        loop {
            match net::acceptfrom_with(&self.socket, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC) {
                Ok((socket, client)) => {
                    self.credit -= 1;
                    return Ok(Some((socket, client.ok_or(Errno::INVAL)?.try_into()?)));
                }
                Err(Errno::CONNABORTED | Errno::INTR) => {}
                Err(Errno::AGAIN | Errno::INVAL) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    fn bind(address: SocketAddr) -> Result<Listener> {
        Listener::bind(crate::net::open(address, net::SocketType::STREAM)?, address)
    }

    #[test]
    fn a_port_is_ours_alone_whether_or_not_old_connections_linger() {
        for lingers in [false, true] {
            let earlier = TcpListener::bind("127.0.0.1:0").unwrap();
            let address = earlier.local_addr().unwrap();
            if lingers {
                let mut client = TcpStream::connect(address).unwrap();
                drop(earlier.accept().unwrap());
                assert_eq!(client.read(&mut [0]).unwrap(), 0);
            }
            drop(earlier);
            let _ours = bind(address).unwrap();
            assert_eq!(bind(address).err(), Some(Errno::ADDRINUSE));
            assert!(TcpListener::bind(address).is_err());
            assert!(TcpStream::connect(address).is_err());
        }
    }
}
