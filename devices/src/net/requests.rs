//! Doing what the guest's records say. One that makes no sense is ignored.

use std::sync::atomic::Ordering::Relaxed;

use redline_abi::net::{FIRST_ACCEPTED, Header, MOST_PUBLISHED, Op};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::lane::Lane;
use super::{Datagrams, Result, Socket, Stream};
use crate::chain::HeldChain;

/// The most bytes that one class's streams hold, beyond what the host's sockets took.
const MOST_HELD: usize = 64 << 20;
/// The most records in a transmitted chain.
const MOST_REQUESTS: usize = 256;

impl Lane {
    pub(super) fn serve(&mut self, chain: &HeldChain, buffer: &mut [u8]) {
        let (mut header, mut at) = (Header::default(), 0);
        for _ in 0..MOST_REQUESTS {
            let Some(payload) = chain
                .read(at, header.as_mut_bytes())
                .and(buffer.get_mut(..header.len as usize))
            else {
                return;
            };
            at += size_of::<Header>();
            let Some((op, ())) = header.op().zip(chain.read(at, payload)) else {
                return;
            };
            at += payload.len();
            self.traffic().sent.fetch_add(header.len.into(), Relaxed);
            if let Err(error) = self.obey(op, header, payload) {
                self.refuse(header.id, error);
            }
            self.wake(header.id);
        }
    }

    /// Tells the guest that it does not have a socket after all.
    pub(super) fn refuse(&mut self, id: u64, error: Errno) {
        let number = error.raw_os_error() as u64;
        self.answers.extend([
            Header::new(Op::Failed, id, number),
            Header::new(Op::End, id, 0),
        ]);
    }

    fn obey(&mut self, op: Op, header: Header, payload: &[u8]) -> Result {
        let Header { id, value, .. } = header;
        let (shared, spare) = (self.shared.clone(), MOST_HELD.saturating_sub(self.held));
        let in_transit = || {
            shared
                .in_transit
                .lock()
                .expect("no holder of the lock panics")
        };
        match (op, self.sockets.get_mut(&id)) {
            (Op::Connect | Op::OpenUdp, None) if (MOST_PUBLISHED..FIRST_ACCEPTED).contains(&id) => {
                let address = (shared.route)(header.address()).ok_or(Errno::NETUNREACH)?;
                let permit = shared
                    .descriptors
                    .take(self.class)
                    .map_err(|_| Errno::NOBUFS)?;
                let socket = match op {
                    Op::Connect => Socket::Stream(Stream::connect(address, permit)?),
                    _ => Socket::Datagrams(Datagrams::outbound(address, value == 1, permit)?),
                };
                self.traffic()
                    .connections
                    .fetch_add((op == Op::Connect).into(), Relaxed);
                self.add(id, socket)?;
            }
            (Op::Data, _) => _ = self.with_stream(id, |stream| stream.send(payload, spare)),
            (Op::End, _) => _ = self.with_stream(id, Stream::end),
            (Op::Datagram, Some(Socket::Datagrams(socket))) => {
                socket.send(header.address(), payload, &shared.route)
            }
            (
                Op::Credit,
                Some(
                    Socket::Stream(Stream { credit, .. })
                    | Socket::Listener(super::Listener { credit, .. }),
                ),
            ) => {
                *credit = credit.saturating_add(value);
            }
            (Op::Listen, Some(Socket::Listener(port))) => port.listen(value)?,
            (Op::Unlisten, Some(Socket::Listener(port))) => _ = port.unlisten(),
            // The guest has checked the value.
            (Op::SetOption, Some(Socket::Stream(stream))) => {
                _ = stream.set_option(header.port, value as u32)
            }
            (Op::Close, Some(Socket::Stream(_))) => {
                _ = self.with_stream(id, |stream| stream.close(value, header.port == 1))
            }
            (Op::Close, Some(_)) if id >= MOST_PUBLISHED => _ = self.remove(id),
            (Op::Leave, _) => {
                in_transit().extend(self.remove(id).map(|socket| (id, socket)));
                self.answers.push_back(Header::new(Op::Leave, id, 0));
            }
            (Op::Join, _) => {
                let socket = in_transit().remove(&id);
                socket.map_or(Ok(()), |socket| self.add(id, socket))?;
            }
            (Op::Drain, _) => self.is_draining = true,
            _ => {}
        }
        Ok(())
    }
}
