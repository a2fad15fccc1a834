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
        sockopt::set_socket_reuseaddr(&socket, true)?;
        net::bind(&socket, &address)?;
        sockopt::set_socket_reuseaddr(&socket, false)?;
        // The guest does not gather small writes, and the host should not make them wait.
        sockopt::set_tcp_nodelay(&socket, true)?;
        Ok(Self {
            socket,
            credit: ACCEPT_WINDOW,
        })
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
