//! The guest's side of the socket device: its links, and the ports that the host publishes.

use core::net::{IpAddr, Ipv4Addr, SocketAddr};

use redline_abi::net::{Header, MOST_PUBLISHED, MOST_RECORDS, Op, Published};
use redline_abi::spec::Class;

use super::Inet;
use super::endpoint::Endpoint;
use super::link::{Link, Receiver};
use super::ports::{Bound, Ports};
use crate::drivers::sockets::{self, CHAIN_PAGES, Lane, Record};
use crate::memory;
use crate::prelude::*;
use crate::sched::{self, Principal};
use crate::socket::Socket;
use crate::socket::interfaces::{LOOPBACK, OUTSIDE};

const CLASSES: [Class; 2] = [Class::Interactive, Class::BestEffort];
/// How many of a published UDP port's latest clients can be answered.
const MOST_CLIENTS: usize = 4096;

pub struct Host {
    lanes: [Lane; 2],
    classes: bool,
    /// If programs may connect out: the host's name servers.
    pub(super) resolvers: Option<Vec<IpAddr>>,
    pub(super) links: RefCell<BTreeMap<u64, Rc<Link>>>,
    ids: Serial,
    published: OnceCell<Vec<Rc<Publication>>>,
    /// The bytes by which the windows of each class have grown.
    pub(super) windows: [Cell<usize>; 2],
    /// How many classes have said that the host has all their data.
    drained: Cell<usize>,
}

/// A port of the host's that leads to the guest.
pub(super) struct Publication {
    inet: &'static Inet,
    target: Published,
    pub link: Rc<Link>,
    /// For UDP: who has sent to it, and the order in which they came.
    clients: RefCell<(BTreeSet<SocketAddr>, VecDeque<SocketAddr>)>,
}

impl Host {
    /// Without `classes`, all traffic is best-effort.
    pub fn open(resolvers: Option<Vec<IpAddr>>, classes: bool) -> Self {
        let (links, ids, published, windows, drained) = Default::default();
        Self {
            lanes: sockets::open(),
            classes,
            resolvers,
            links,
            ids,
            published,
            windows,
            drained,
        }
    }

    pub fn publish(&'static self, inet: &'static Inet, targets: &[Published]) {
        let publish = |(id, &target)| {
            Rc::new_cyclic(|this: &Weak<Publication>| {
                let link = Link::new(self, id, Class::BestEffort, this.clone());
                link.tell(Op::Join, 0);
                Publication {
                    inet,
                    target,
                    link,
                    clients: RefCell::default(),
                }
            })
        };
        self.published
            .get_or_init(|| (0..).zip(targets).map(publish).collect());
    }

    pub(super) fn lane(&self, class: Class) -> &Lane {
        &self.lanes[class as usize]
    }

    pub(super) fn current_class(&self) -> Class {
        if self.classes {
            Principal::current().class()
        } else {
            Class::BestEffort
        }
    }

    /// A link for a socket that the current task is about to have the host make.
    pub(super) fn new_link(&'static self, receiver: Weak<dyn Receiver>) -> Rc<Link> {
        Link::new(
            self,
            MOST_PUBLISHED + self.ids.next(),
            self.current_class(),
            receiver,
        )
    }

    /// Sends what is to be sent, and takes in one chain for each class that may have a turn.
    pub fn poll(&self, is_reserved: bool) {
        for class in CLASSES {
            let lane = self.lane(class);
            let has_turn = class == Class::Interactive || !is_reserved || !self.classes;
            if has_turn
                && lane.has_received()
                && memory::has_room_for_device(class, CHAIN_PAGES + MOST_RECORDS)
            {
                lane.receive(|record| self.dispatch(record));
            }
            lane.transmit();
        }
    }

    /// Returns whether there is more to take in already.
    pub fn listen(&self, is_reserved: bool) -> bool {
        self.lane(Class::Interactive).listen(true)
            | self
                .lane(Class::BestEffort)
                .listen(!is_reserved || !self.classes)
    }

    fn dispatch(&self, record: Record) {
        let Header { id, value, .. } = record.header;
        let op = record
            .header
            .op()
            .expect("the monitor sent a malformed record");
        let link = self
            .links
            .borrow()
            .get(if op == Op::Accepted { &value } else { &id })
            .cloned();
        match (op, link) {
            (Op::Drain, _) => self.drained.update(|count| count + 1),
            (Op::Leave, Some(link)) => link.arrive(),
            (_, Some(link)) if let Some(receiver) = link.receiver.upgrade() => {
                receiver.deliver(op, record)
            }
            _ => {}
        }
    }

    /// Closes every connection as the end of its program would, and waits a little for the host to
    /// take what has been written.
    pub async fn finish(&self) {
        const PATIENCE: Nanos = Nanos::from_secs(3);
        let links: Vec<_> = self.links.borrow().values().cloned().collect();
        for link in &links {
            link.receiver
                .upgrade()
                .inspect(|receiver| receiver.abandon());
            sched::checkpoint().await;
        }
        let deadline = now() + PATIENCE;
        let wait = async |is_done: &dyn Fn() -> bool| {
            while !is_done() && now() < deadline {
                sched::sleep(Nanos::from_micros(100)).await;
            }
        };
        wait(&|| !links.iter().any(|link| link.is_moving())).await;
        self.lanes
            .iter()
            .for_each(|lane| lane.send(Header::new(Op::Drain, 0, 0).into()));
        wait(&|| self.drained.get() == CLASSES.len()).await;
    }
}

impl Inet {
    /// The host's ports that lead to the port of `socket`.
    pub(super) fn publications(&self, socket: &Endpoint) -> impl Iterator<Item = &Rc<Publication>> {
        let target = Published {
            port: socket.port(),
            is_udp: !socket.is_tcp(),
        };
        let all = self
            .host
            .iter()
            .filter_map(|host| host.published.get())
            .flatten();
        all.filter(move |it| it.target == target)
    }
}

impl Publication {
    /// The socket that gets what `client` sends, whichever address it is bound to, and that address.
    fn choose<T: Bound>(
        &self,
        ports: &Ports<T>,
        client: SocketAddr,
        rank: impl Fn(&T) -> Option<bool>,
    ) -> Option<(Rc<T>, SocketAddr)> {
        let ip = if client.ip().is_loopback() {
            LOOPBACK
        } else {
            OUTSIDE
        }
        .address_like(client.ip());
        let suits = |socket: &T| {
            let (end, rank) = (socket.endpoint(), rank(socket)?);
            // An IPv6 socket can be shown any client, and an IPv4 one only its own kind.
            let can_name = client.is_ipv4() || end.speaks(client.ip());
            can_name.then_some([
                rank,
                end.covers(ip),
                end.bound.get().is_ipv4() == client.is_ipv4(),
            ])
        };
        let socket = ports.choose(self.target.port, client, suits)?;
        let own = socket.endpoint().bound.get();
        Some((
            socket,
            SocketAddr::new(
                if own.ip().is_unspecified() {
                    ip
                } else {
                    own.ip()
                },
                own.port(),
            ),
        ))
    }

    pub fn knows(&self, client: SocketAddr) -> bool {
        self.clients.borrow().0.contains(&client)
    }

    fn accept(self: Rc<Self>, header: Header) {
        let (mut client, host) = (
            header.address(),
            self.inet.host.as_ref().expect("it has published a port"),
        );
        let choose = |client| {
            self.choose(&self.inet.tcp_ports, client, |it| {
                it.is_listening().then_some(false)
            })
        };
        // A server that has only IPv4 still takes a client on the host's `::1`.
        if client.ip().is_loopback() && choose(client).is_none() {
            client.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        // While the port is changing class, its connections still come in the old one.
        let class = CLASSES[self.link.class() as usize ^ usize::from(self.link.is_moving())];
        match choose(client).filter(|_| self.inet.check_room(class).is_ok()) {
            Some((listener, own)) => {
                listener.admit_remote([own, client], self.clone(), |receiver| {
                    Link::new(host, header.id, class, receiver)
                })
            }
            None => {
                host.lane(class).send(
                    Header {
                        port: 1,
                        ..Header::new(Op::Close, header.id, 0)
                    }
                    .into(),
                );
                self.link.tell(Op::Credit, 1);
            }
        }
    }
}

impl Receiver for Publication {
    fn deliver(self: Rc<Self>, op: Op, record: Record) {
        let client = record.header.address();
        if op == Op::Accepted {
            self.accept(record.header);
        } else if op == Op::Datagram
            && let Some((socket, own)) = self.choose(&self.inet.udp_ports, client, |it| {
                it.rank_for_sender(client)
            })
        {
            let (known, order) = &mut *self.clients.borrow_mut();
            order.extend(known.insert(client).then_some(client));
            if let Some(oldest) = order.pop_front_if(|_| known.len() > MOST_CLIENTS) {
                known.remove(&oldest);
            }
            socket.arrive([own, client], &record.payload, self.link.class());
        }
    }
}
