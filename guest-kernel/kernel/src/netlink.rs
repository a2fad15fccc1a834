//! Netlink sockets. Those for routing list the interfaces and their addresses. Those for news of
//! devices hear none, since no device ever comes or goes.

use linux_raw_sys::net::{AF_INET, AF_INET6, AF_NETLINK, MSG_PEEK, SO_ATTACH_FILTER, SOL_SOCKET};

use crate::prelude::*;
use crate::sched::WaitQueue;
use crate::socket::interfaces::{Interface, LOOPBACK};
use crate::socket::{self, Common, Family, MessageHeader, Socket, SocketType, may_wait};
use crate::vfs::{Caller, Events, FileOps, Transfer};

const NETLINK_ROUTE: u32 = 0;
const NETLINK_KOBJECT_UEVENT: u32 = 15;
const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;
/// The reply to each of the requests is two less.
const RTM_GETLINK: u16 = 18;
const RTM_GETADDR: u16 = 22;
const RTM_GETROUTE: u16 = 26;
const NLM_F_MULTI: u16 = 2;
const NLM_F_DUMP: u16 = 0x300;
/// The most replies that wait for one socket.
const MOST_REPLIES: usize = 16;

/// `struct nlmsghdr`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Header {
    len: u32,
    kind: u16,
    flags: u16,
    sequence: u32,
    port: u32,
}

pub struct Netlink {
    pub interfaces: &'static [Interface],
    pub ports: Serial,
}

struct NetlinkSocket {
    common: Common,
    interfaces: &'static [Interface],
    port: Cell<u32>,
    replies: RefCell<VecDeque<Vec<u8>>>,
    changed: WaitQueue,
}

impl Family for Netlink {
    fn socket(
        self: Rc<Self>,
        _: &dyn Caller,
        kind: SocketType,
        protocol: u32,
    ) -> Result<Rc<dyn Socket>> {
        ensure(
            matches!(kind, SocketType::Raw | SocketType::Datagram),
            ESOCKTNOSUPPORT,
        )?;
        ensure(
            matches!(protocol, NETLINK_ROUTE | NETLINK_KOBJECT_UEVENT),
            EPROTONOSUPPORT,
        )?;
        Ok(Rc::new(NetlinkSocket {
            common: Common::new(AF_NETLINK, kind, protocol),
            interfaces: self.interfaces,
            port: Cell::new(self.ports.next() as u32),
            replies: RefCell::default(),
            changed: WaitQueue::new(),
        }))
    }
}

/// `head`, and then each attribute with its type.
fn with_attributes(head: &[&[u8]], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = head.concat();
    for &(kind, value) in attributes {
        bytes.extend([[4 + value.len() as u16, kind].as_bytes(), value].concat());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

fn describe_link(it: &Interface) -> Vec<u8> {
    const ADDRESS: u16 = 1;
    const NAME: u16 = 3;
    const MTU: u16 = 4;
    const QUEUE_LENGTH: u16 = 13;
    let name = format!("{}\0", it.name);
    with_attributes(
        &[
            [0, it.hardware.0].as_bytes(),
            [it.index, it.flags, 0].as_bytes(),
        ],
        &[
            (NAME, name.as_bytes()),
            (ADDRESS, &it.hardware.1),
            (MTU, it.mtu.as_bytes()),
            (QUEUE_LENGTH, &[0; 4]),
        ],
    )
}

fn describe_address(it: &Interface, family: u32) -> Vec<u8> {
    const ADDRESS: u16 = 1;
    const LOCAL: u16 = 2;
    const LABEL: u16 = 3;
    const PERMANENT: u8 = 0x80;
    const HOST_SCOPE: u8 = 254;
    let (v4, v6, name) = (it.v4.0.octets(), it.v6.0.octets(), format!("{}\0", it.name));
    let (prefix, attributes): (_, &[(_, &[u8])]) = match family {
        AF_INET => (
            it.v4.1,
            &[(ADDRESS, &v4), (LOCAL, &v4), (LABEL, name.as_bytes())],
        ),
        _ => (it.v6.1, &[(ADDRESS, &v6)]),
    };
    let scope = if it.index == LOOPBACK.index {
        HOST_SCOPE
    } else {
        0
    };
    with_attributes(
        &[
            &[family as u8, prefix, PERMANENT, scope],
            it.index.as_bytes(),
        ],
        attributes,
    )
}

fn address_of(port: u32) -> Vec<u8> {
    [AF_NETLINK, port, 0].as_bytes().into()
}

impl NetlinkSocket {
    fn answer(&self, request: Header, body: &[u8]) -> Vec<u8> {
        let message = |kind, flags, body: &[u8]| {
            let (len, port) = ((size_of::<Header>() + body.len()) as u32, self.port.get());
            [
                Header {
                    len,
                    kind,
                    flags,
                    port,
                    ..request
                }
                .as_bytes(),
                body,
            ]
            .concat()
        };
        let wanted = u32::from(body.first().copied().unwrap_or(0));
        let families = [AF_INET, AF_INET6]
            .into_iter()
            .filter(|&family| wanted == 0 || wanted == family);
        let parts: Vec<_> = match (request.kind, request.flags & NLM_F_DUMP != 0) {
            (RTM_GETLINK, true) => self.interfaces.iter().map(describe_link).collect(),
            (RTM_GETADDR, true) => (families.flat_map(|family| {
                self.interfaces
                    .iter()
                    .map(move |it| describe_address(it, family))
            }))
            .collect(),
            (RTM_GETROUTE, true) => Vec::new(),
            _ => {
                let error = -i32::from(EOPNOTSUPP.number);
                return message(
                    NLMSG_ERROR,
                    0,
                    &[error.as_bytes(), request.as_bytes()].concat(),
                );
            }
        };
        let parts = parts
            .iter()
            .flat_map(|part| message(request.kind - 2, NLM_F_MULTI, part));
        parts
            .chain(message(NLMSG_DONE, NLM_F_MULTI, &[0; 4]))
            .collect()
    }
}

impl Socket for NetlinkSocket {
    fn common(&self) -> &Common {
        &self.common
    }

    /// It may join any group, since nothing ever changes.
    fn bind<'a>(self: Rc<Self>, _: &'a dyn Caller, address: &'a [u8]) -> Boxed<'a> {
        let words = <[u32; 3]>::read_from_prefix(address)
            .ok()
            .filter(|(it, _)| it[0] & 0xffff == AF_NETLINK);
        ready(
            words.ok_or(EINVAL).map(|([_, port, _], _)| {
                self.port.update(|own| if port == 0 { own } else { port })
            }),
        )
    }

    fn connect<'a>(self: Rc<Self>, _: &'a dyn Caller, address: &'a [u8], _: bool) -> Boxed<'a> {
        ready(ensure(address.get(4..8) == Some(&[0; 4]), ECONNREFUSED))
    }

    fn address(&self) -> Vec<u8> {
        address_of(self.port.get())
    }

    fn peer_address(&self) -> Result<Vec<u8>> {
        Ok(address_of(0))
    }

    fn send<'a>(&'a self, transfer: &'a mut Transfer<'_>, _: MessageHeader, _: u32) -> Boxed<'a> {
        Box::pin(async {
            ensure(self.common.protocol == NETLINK_ROUTE, EOPNOTSUPP)?;
            ensure(transfer.remaining() <= PAGE_SIZE, EMSGSIZE)?;
            ensure(self.replies.borrow().len() < MOST_REPLIES, ENOBUFS)?;
            if let Ok((request, body)) =
                Header::read_from_prefix(&transfer.take_bytes(PAGE_SIZE).await?)
            {
                self.replies
                    .borrow_mut()
                    .push_back(self.answer(request, body));
                self.changed.wake_all();
            }
            Ok(())
        })
    }

    fn receive<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        flags: u32,
    ) -> Boxed<'a, MessageHeader> {
        Box::pin(async move {
            let patience = (
                may_wait(transfer, flags),
                self.common.options.get().receive_timeout,
            );
            socket::wait(transfer.caller, &self.changed, patience, || {
                !self.replies.borrow().is_empty()
            })
            .await?;
            let reply = self.replies.borrow()[0].clone();
            self.replies
                .borrow_mut()
                .pop_front_if(|_| flags & MSG_PEEK == 0);
            transfer.give_bytes(&reply).await?;
            Ok(MessageHeader {
                address: address_of(0),
                len: reply.len(),
                ..MessageHeader::default()
            })
        })
    }

    fn shut_down(&self, _: bool, _: bool) -> Result {
        Err(EOPNOTSUPP)
    }

    /// A filter has nothing to do on a socket that gets no message.
    fn set_option(&self, level: u32, name: u32, _: &[u8]) -> Option<Result> {
        let is_silent = self.common.protocol == NETLINK_KOBJECT_UEVENT;
        (is_silent && (level, name) == (SOL_SOCKET, SO_ATTACH_FILTER)).then_some(Ok(()))
    }

    fn close(&self) {}
}

impl FileOps for NetlinkSocket {
    fn poll(&self) -> Events {
        Events::when(!self.replies.borrow().is_empty(), true)
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.changed)
    }
}
