//! A UDP socket.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use linux_raw_sys::net::*;
use redline_abi::net::{Header, Op, to_ipv6};
use redline_abi::spec::Class;
use redline_machine::virtio::Buffer;

use super::endpoint::{Endpoint, family_of};
use super::link::{Link, Receiver};
use super::options::{IP, IPV6, UDP};
use super::ports::{Bound, rank_for};
use super::{Host, Inet};
use crate::drivers::sockets::Record;
use crate::drivers::{buffer_of, len_of};
use crate::memory;
use crate::prelude::*;
use crate::sched::{Principal, WaitQueue};
use crate::socket::interfaces::{LOOPBACK, OUTSIDE};
use crate::socket::{self, CAPACITY, Common, MessageHeader, Socket, SocketType, may_wait};
use crate::vfs::{Caller, Events, FileOps, Transfer};

/// What a datagram counts as beyond its bytes.
const OVERHEAD: usize = 512;

#[derive(Clone)]
struct Datagram {
    /// To whom it was sent, and by whom.
    addresses: [SocketAddr; 2],
    bytes: Rc<[u8]>,
}

pub struct Udp {
    end: Endpoint,
    this: Weak<Self>,
    queue: RefCell<VecDeque<Datagram>>,
    /// What the queue counts as.
    charge: Cell<usize>,
    /// The host's sockets that it sends from, for IPv6 and for IPv4.
    links: [RefCell<Option<Rc<Link>>>; 2],
    /// The start of a datagram that was sent with `MSG_MORE`, and whom it is for.
    corked: RefCell<Option<(SocketAddr, Vec<u8>)>>,
    /// Whom it last sent to, and so whom an error is about.
    last_target: Cell<Option<SocketAddr>>,
}

/// The address from which control messages ask a datagram to be sent.
fn wanted_source(header: &MessageHeader) -> Result<Option<IpAddr>> {
    let mut source = None;
    for (level, kind, words) in &header.notes {
        let bytes = words.as_bytes();
        match (*level, *kind, words.len()) {
            (IP, IP_PKTINFO, 3) => source = Some(Ipv4Addr::from(words[1].to_le_bytes()).into()),
            (IPV6, IPV6_PKTINFO, 5..) => {
                source = bytes
                    .first_chunk::<16>()
                    .map(|&it| Ipv6Addr::from(it).to_canonical())
            }
            // At the last level a sender asks for its datagram to be cut into several.
            (IP, IP_PKTINFO, _) | (IPV6, IPV6_PKTINFO, _) | (UDP, ..) => return Err(EINVAL),
            // The others only tune how packets are made.
            _ => {}
        }
    }
    Ok(source.filter(|it| !it.is_unspecified()))
}

impl Udp {
    pub fn new(inet: &'static Inet, family: u32, maker: Uid) -> Rc<Self> {
        let common = Common::new(family, SocketType::Datagram, UDP);
        let (queue, charge, links, corked, last_target) = Default::default();
        Rc::new_cyclic(|this| Self {
            end: Endpoint::new(inet, common, maker),
            this: this.clone(),
            queue,
            charge,
            links,
            corked,
            last_target,
        })
    }

    /// `None` if it takes nothing from `sender`, and otherwise whether it takes nothing else.
    pub fn rank_for_sender(&self, sender: SocketAddr) -> Option<bool> {
        self.end
            .peer()
            .map_or(Some(false), |peer| (peer == sender).then_some(true))
    }

    /// Takes a datagram of a task of `class`, unless it has no room.
    pub fn arrive(&self, addresses: [SocketAddr; 2], payload: &[Buffer], class: Class) {
        let most = self
            .end
            .common
            .numbers
            .get(SOL_SOCKET, SO_RCVBUF)
            .map_or(CAPACITY, |it| it as usize);
        if self.charge.get()
            >= if self.end.inet.is_scarce(class) {
                1
            } else {
                most
            }
        {
            return;
        }
        let mut bytes = Vec::with_capacity(len_of(payload));
        for Buffer { frame, range } in payload {
            let start = bytes.len();
            bytes.resize(start + range.len(), 0);
            frame.read(range.start, &mut bytes[start..]);
        }
        self.set_charge(self.charge.get() + bytes.len() + OVERHEAD);
        self.queue.borrow_mut().push_back(Datagram {
            addresses,
            bytes: bytes.into(),
        });
        self.end.changed.wake_all();
    }

    fn set_charge(&self, charge: usize) {
        self.end
            .inet
            .queued
            .update(|total| total + charge - self.charge.replace(charge));
    }

    fn give_port(&self) -> Result {
        self.end
            .inet
            .udp_ports
            .provide(&self.this.upgrade().expect("it is in use"))
    }

    /// Puts all that leads to it from the host in the current task's class.
    fn claim(&self) {
        self.end
            .inet
            .publications(&self.end)
            .for_each(|port| port.link.claim());
        self.links
            .iter()
            .filter_map(|link| link.borrow().clone())
            .for_each(|link| link.claim());
    }

    fn close_links(&self) {
        self.links
            .iter()
            .filter_map(RefCell::take)
            .for_each(|link| link.close(0, false));
    }

    fn link_to(&self, host: &'static Host, to: SocketAddr) -> Rc<Link> {
        let open = || {
            let link = host.new_link(self.this.clone());
            link.send(
                Header::new(Op::OpenUdp, link.id, (self.end.peer() == Some(to)).into()).at(to),
            );
            link
        };
        self.links[usize::from(to.is_ipv4())]
            .borrow_mut()
            .get_or_insert_with(open)
            .clone()
    }

    /// The guest's socket that gets what is sent `from` there `to` there.
    fn receiver(&self, from: SocketAddr, to: SocketAddr) -> Option<Rc<Self>> {
        self.end.inet.udp_ports.choose(to.port(), from, |it| {
            it.rank_for_sender(from).zip(rank_for(&it.end, to))
        })
    }

    /// The link by which a datagram for `to` leaves the guest, if it does.
    fn route(&self, to: SocketAddr) -> Result<Option<Rc<Link>>> {
        let inet = self.end.inet;
        if let Some(port) = inet.publications(&self.end).find(|port| port.knows(to)) {
            return Ok(Some(port.link.clone()));
        }
        let from = self.end.source(to.ip());
        let host = inet.route(to, from.is_ok_and(|from| self.receiver(from, to).is_some()))?;
        from?;
        Ok(host.map(|host| self.link_to(host, to)))
    }

    fn queues_errors(&self) -> bool {
        let numbers = &self.end.common.numbers;
        numbers.has(IP, IP_RECVERR) || numbers.has(IPV6, IPV6_RECVERR)
    }

    /// Linux tells of an error of the network only if it can say whose it is.
    fn fail(&self, error: Error) {
        if self.end.peer().is_some() || self.queues_errors() {
            self.end.fail(error);
        }
    }

    async fn send_datagram(
        &self,
        transfer: &mut Transfer<'_>,
        header: &MessageHeader,
        flags: u32,
    ) -> Result {
        let (source, corked) = (wanted_source(header)?, self.corked.take());
        let to = match &*header.address {
            _ if let Some((to, _)) = corked => to,
            [] => self.end.peer().ok_or(EDESTADDRREQ)?,
            address => self.end.parse_peer(address)?,
        };
        let longest = if to.is_ipv4() { 65_507 } else { 65_527 };
        let len = transfer.remaining() + corked.as_ref().map_or(0, |(_, start)| start.len());
        ensure(len <= longest, EMSGSIZE)?;
        ensure(to.port() != 0, EINVAL)?;
        self.give_port()?;
        self.end.common.check()?;
        ensure(!self.end.output_shut.get(), EPIPE)?;
        self.claim();
        let link = self.route(to)?;
        // The host chooses the source of what leaves the guest.
        let source = source.filter(|it| link.is_none() && it.is_ipv4() == to.is_ipv4());
        let unknown = if to.is_ipv4() { ENETUNREACH } else { EINVAL };
        ensure(source.is_none_or(|it| self.end.inet.is_own(it)), unknown)?;
        self.last_target.set(Some(to));
        let payload = if corked.is_some() || flags & MSG_MORE != 0 {
            memory::make_room_for_buffer(2 * len).await?;
            let mut bytes = corked.map(|(_, start)| start).unwrap_or_default();
            bytes.extend(transfer.take_bytes(longest).await?);
            if flags & MSG_MORE != 0 {
                self.corked.replace(Some((to, bytes)));
                return Ok(());
            }
            bytes.chunks(PAGE_SIZE).map(buffer_of).collect()
        } else {
            let (payload, copied) = transfer.take_pages(longest).await;
            copied.inspect_err(|_| transfer.undo(transfer.done()))?;
            payload
        };
        if let Some(link) = link {
            link.keep_pace().await;
            link.send(Record {
                header: Header::new(Op::Datagram, link.id, 0).at(to),
                payload,
            });
            return Ok(());
        }
        let mut from = self.end.source(to.ip())?;
        from.set_ip(source.unwrap_or(from.ip()));
        match self.receiver(from, to) {
            Some(receiver) => receiver.arrive([to, from], &payload, Principal::current().class()),
            None => self.fail(ECONNREFUSED),
        }
        Ok(())
    }

    /// The control message that says where a datagram was sent, if the socket has asked for one.
    fn packet_info(&self, to: IpAddr) -> Option<(u32, u32, Vec<u32>)> {
        let index = if to.is_loopback() {
            LOOPBACK.index
        } else {
            OUTSIDE.index
        };
        let octets = to_ipv6(to).octets();
        let words: Vec<_> = octets
            .as_chunks()
            .0
            .iter()
            .map(|&word| u32::from_le_bytes(word))
            .collect();
        match to {
            _ if self.end.common.numbers.has(IPV6, IPV6_RECVPKTINFO) => {
                Some((IPV6, IPV6_PKTINFO, [words, vec![index]].concat()))
            }
            IpAddr::V4(_) if self.end.common.numbers.has(IP, IP_PKTINFO) => {
                Some((IP, IP_PKTINFO, vec![index, words[3], words[3]]))
            }
            _ => None,
        }
    }

    async fn receive_datagram(
        &self,
        transfer: &mut Transfer<'_>,
        flags: u32,
    ) -> Result<MessageHeader> {
        let Endpoint {
            common,
            input_shut,
            changed,
            ..
        } = &self.end;
        let patience = (
            may_wait(transfer, flags),
            common.options.get().receive_timeout,
        );
        self.claim();
        let is_ready = || {
            !self.queue.borrow().is_empty()
                || common.error.get().is_some()
                || input_shut.get() && patience.0
        };
        socket::wait(transfer.caller, changed, patience, is_ready).await?;
        common.check()?;
        let Some(Datagram {
            addresses: [to, from],
            bytes,
        }) = self.queue.borrow().front().cloned()
        else {
            return Ok(MessageHeader::default());
        };
        if flags & MSG_PEEK == 0 {
            self.queue.borrow_mut().pop_front();
            self.set_charge(self.charge.get() - bytes.len() - OVERHEAD);
        }
        transfer.give_bytes(&bytes).await?;
        Ok(MessageHeader {
            address: self.end.encode(from),
            notes: self.packet_info(to.ip()).into_iter().collect(),
            len: bytes.len(),
            ..MessageHeader::default()
        })
    }

    fn connect_to(&self, address: &[u8]) -> Result {
        let inet = self.end.inet;
        let mut connection = None;
        if family_of(address)? != AF_UNSPEC {
            let to = self.end.parse_peer(address)?;
            let is_client = inet.publications(&self.end).any(|port| port.knows(to));
            inet.route(to, false)
                .map(drop)
                .or_else(|error| ensure(is_client, error))?;
            self.give_port()?;
            connection = Some([self.end.source(to.ip())?, to]);
        }
        self.close_links();
        self.end.connection.set(connection);
        Ok(())
    }
}

impl Bound for Udp {
    fn endpoint(&self) -> &Endpoint {
        &self.end
    }
}

impl Receiver for Udp {
    fn deliver(self: Rc<Self>, op: Op, Record { header, payload }: Record) {
        let (from, slot) = (
            header.address(),
            self.links
                .iter()
                .find(|it| it.borrow().as_ref().is_some_and(|it| it.id == header.id)),
        );
        let Some((slot, link)) = slot.and_then(|slot| Some((slot, slot.borrow().clone()?))) else {
            return;
        };
        match op {
            Op::Datagram if self.rank_for_sender(from).is_some() => {
                let to = self.end.source(from.ip()).unwrap_or(self.end.bound.get());
                self.arrive([to, from], &payload, link.class());
            }
            Op::Failed => self.fail(Error::from_number(header.value as u16)),
            // The host has made no socket. The next datagram asks again.
            Op::End => {
                slot.take();
                link.close(0, false);
            }
            _ => {}
        }
    }
}

impl Socket for Udp {
    fn common(&self) -> &Common {
        &self.end.common
    }

    fn bind<'a>(self: Rc<Self>, caller: &'a dyn Caller, address: &'a [u8]) -> Boxed<'a> {
        ready(
            self.end
                .inet
                .udp_ports
                .bind(&self, caller, address)
                .inspect(|()| self.claim()),
        )
    }

    fn connect<'a>(self: Rc<Self>, _: &'a dyn Caller, address: &'a [u8], _: bool) -> Boxed<'a> {
        ready(self.connect_to(address))
    }

    fn address(&self) -> Vec<u8> {
        self.end.address()
    }

    fn peer_address(&self) -> Result<Vec<u8>> {
        Ok(self.end.encode(self.end.peer().ok_or(ENOTCONN)?))
    }

    fn send<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        header: MessageHeader,
        flags: u32,
    ) -> Boxed<'a> {
        Box::pin(async move { self.send_datagram(transfer, &header, flags).await })
    }

    fn receive<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        flags: u32,
    ) -> Boxed<'a, MessageHeader> {
        Box::pin(self.receive_datagram(transfer, flags))
    }

    /// A `struct sock_extended_err`, and the address that it came from. The datagram is not kept.
    fn queued_error(&self) -> Option<MessageHeader> {
        let to = self.last_target.get().filter(|_| self.queues_errors())?;
        let error = self.end.common.error.take()?;
        // The origin, and the type and code with which ICMP says that a port is closed.
        let cause = match (error == ECONNREFUSED, to.is_ipv4()) {
            (true, true) => [2, 3, 3, 0],
            (true, false) => [3, 1, 4, 0],
            (false, _) => [1, 0, 0, 0],
        };
        let mut words = vec![error.number.into(), u32::from_le_bytes(cause), 0, 0];
        let sender = self.end.encode(SocketAddr::new(to.ip(), 0));
        words.extend(
            sender
                .as_chunks()
                .0
                .iter()
                .map(|&it| u32::from_le_bytes(it)),
        );
        Some(MessageHeader {
            address: self.end.encode(to),
            notes: vec![match self.end.common.family {
                AF_INET => (IP, IP_RECVERR, words),
                _ => (IPV6, IPV6_RECVERR, words),
            }],
            ..MessageHeader::default()
        })
    }

    fn unsent(&self) -> Option<usize> {
        Some(
            self.corked
                .borrow()
                .as_ref()
                .map_or(0, |(_, start)| start.len()),
        )
    }

    /// It takes effect even where it fails, which is how programs wake a thread that is receiving.
    fn shut_down(&self, input: bool, output: bool) -> Result {
        self.end.input_shut.update(|shut| shut | input);
        self.end.output_shut.update(|shut| shut | output);
        self.end.changed.wake_all();
        ensure(self.end.peer().is_some(), ENOTCONN)
    }

    fn set_option(&self, level: u32, name: u32, value: &[u8]) -> Option<Result> {
        self.end.set_option(level, name, value)
    }

    fn option(&self, level: u32, name: u32) -> Option<Result<Vec<u8>>> {
        self.end.option(level, name)
    }

    fn close(&self) {
        self.close_links();
        self.end.inet.udp_ports.release(self);
        self.set_charge(0);
        crate::memory::dispose(self.queue.take().into_iter());
    }
}

impl FileOps for Udp {
    fn readable(&self) -> Option<usize> {
        Some(
            self.queue
                .borrow()
                .front()
                .map_or(0, |first| first.bytes.len()),
        )
    }

    fn buffered(&self) -> usize {
        self.charge.get()
    }

    fn poll(&self) -> Events {
        let (input_shut, output_shut) = (self.end.input_shut.get(), self.end.output_shut.get());
        let mut events = Events::when(!self.queue.borrow().is_empty() || input_shut, true);
        events.set(Events::PEER_DONE, input_shut);
        events.set(Events::HANG_UP, input_shut && output_shut);
        events.set(Events::ERROR, self.end.common.error.get().is_some());
        events
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.end.changed)
    }
}
