//! The socket device. Whatever address the guest names, only this file's own sockets are reached.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use arbitrary::Arbitrary;
use redline_abi::net::{FIRST_ACCEPTED, Header, MOST_PUBLISHED, Op};
use redline_devices::net::{Network, Port, Traffic};
use zerocopy::IntoBytes;

use super::driver::{Driver, Request};
use crate::Number;

#[derive(Arbitrary, Debug)]
struct Record {
    op: u8,
    id: u8,
    value: Number,
    port: u8,
    len: u8,
    /// It says that its payload has this length, if the first is a multiple of 16.
    lie: (u8, Number),
}

/// On the receive queue the records mean nothing, and what counts is whether there is room.
#[derive(Arbitrary, Debug)]
struct Chain(Vec<Record>, bool);

impl Request for Chain {
    fn encode(&self) -> (Vec<u8>, usize) {
        let mut bytes = Vec::new();
        for record in self.0.iter().take(8) {
            let first =
                [0, MOST_PUBLISHED, MOST_PUBLISHED, FIRST_ACCEPTED][usize::from(record.id % 4)];
            let len = usize::from(record.len) * 4;
            let header = Header {
                op: u16::from(record.op) % (Op::ALL.len() as u16 + 1),
                port: u16::from(record.port % 6),
                len: if record.lie.0.is_multiple_of(16) {
                    record.lie.1.get() as u32
                } else {
                    len as u32
                },
                id: first + u64::from(record.id / 4 % 3),
                value: record.value.get(),
                ip: [0; 16],
            };
            bytes.extend(header.as_bytes());
            bytes.resize(bytes.len() + len, b'x');
        }
        (bytes, if self.1 { 70_000 } else { 100 })
    }
}

/// Gives a record that the device counts.
struct Probe;

impl Request for Probe {
    fn encode(&self) -> (Vec<u8>, usize) {
        let header = Header {
            len: 1,
            ..Header::new(Op::Credit, 0, 0)
        };
        ([header.as_bytes(), &[0]].concat(), 0)
    }
}

/// Drives the interactive queues of a socket device, while its peers talk and hang up.
pub fn network(bytes: &[u8]) {
    let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    // One port for both protocols, since a route does not know which it is for.
    let bind = |_| {
        let listener = TcpListener::bind(any).ok()?;
        Some((UdpSocket::bind(listener.local_addr().ok()?).ok()?, listener))
    };
    let (datagrams, listener) = (0..100).find_map(bind).expect("a port is free");
    let (peer, traffic) = (
        listener.local_addr().unwrap(),
        Arc::<[Traffic; 2]>::default(),
    );
    listener
        .set_nonblocking(true)
        .and(datagrams.set_nonblocking(true))
        .unwrap();
    let network = Network {
        ports: [false, true]
            .map(|is_udp| Port::bind(any, is_udp).unwrap())
            .into(),
        route: Box::new(move |wanted| (wanted.port() != 0).then_some(peer)),
        most_sockets: 3,
        classes: true,
        traffic: traffic.clone(),
        confine: Box::new(|| ()),
    };
    let mut driver = Driver::new(network.into_device(), [true, false]);
    driver.meanwhile = Box::new(move || {
        if let Ok((mut socket, client)) = listener.accept() {
            _ = socket
                .set_nonblocking(true)
                .and(socket.write(&[b'p'; 20_000]));
            // Leaving data unread resets the connection.
            _ = socket.read(&mut [0; 2000][..usize::from(client.port() % 2000)]);
        }
        if let Ok((_, client)) = datagrams.recv_from(&mut [0; 8]) {
            _ = datagrams.send_to(b"reply", client);
        }
    });
    driver.follow::<Chain>(bytes);

    let before = traffic[0].sent.load(SeqCst);
    driver.call(&Probe);
    assert!(traffic[0].sent.load(SeqCst) > before);
}
