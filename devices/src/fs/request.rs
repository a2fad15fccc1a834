//! Reading a FUSE request, and writing its reply.

use std::ffi::CStr;

use redline_abi::fuse::*;
use redline_abi::spec::Class;
use redline_policy::io::Direction;
use rustix::fs::{self, AtFlags, FileType};
use rustix::io::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::walk::Name;
use super::{Result, Server, ensure, locked};
use crate::chain::{HeldChain, Side};

/// The most bytes after a header, but for data: enough for a name and the target of a link.
const MOST_BODY: usize = 8192;
const IN_HEADER: usize = size_of::<InHeader>();
const OUT_HEADER: usize = size_of::<OutHeader>();

/// What is left of a request.
struct Body<'a>(&'a [u8]);

impl<'a> Body<'a> {
    fn value<T: FromBytes>(&mut self) -> Result<T> {
        let value;
        (value, self.0) = T::read_from_prefix(self.0).map_err(|_| Errno::INVAL)?;
        Ok(value)
    }

    fn text(&mut self) -> Result<&'a CStr> {
        let text = CStr::from_bytes_until_nul(self.0).map_err(|_| Errno::INVAL)?;
        self.0 = &self.0[text.count_bytes() + 1..];
        Ok(text)
    }

    fn name(&mut self) -> Result<Name<'a>> {
        Name::new(self.text()?)
    }
}

/// Writes the reply after its header, and returns its length.
fn reply(chain: &HeldChain, value: &(impl IntoBytes + Immutable + ?Sized)) -> usize {
    chain.write(OUT_HEADER, value.as_bytes());
    size_of_val(value)
}

impl Server {
    /// Serves a chain, and returns how many bytes it wrote there.
    pub(super) fn serve(&self, chain: &HeldChain, class: Class) -> usize {
        let mut header = InHeader::default();
        if chain.read(0, header.as_mut_bytes()).is_none() {
            return 0;
        }
        let opcode = Opcode::ALL.iter().find(|&&it| it as u32 == header.opcode);
        let most = match opcode {
            Some(Opcode::Write) => size_of::<IoIn>(),
            _ => MOST_BODY,
        };
        let mut body = vec![0; (chain.len(Side::Readable) - IN_HEADER).min(most)];
        let result = match (chain.read(IN_HEADER, &mut body), opcode) {
            (None, _) => return 0,
            (_, None) => Err(Errno::NOSYS),
            (_, Some(&opcode)) => self.perform(opcode, &header, Body(&body), chain, class),
        };
        let len = (OUT_HEADER + result.unwrap_or(0)).min(chain.len(Side::Writable));
        let header = OutHeader {
            len: len as u32,
            error: result.err().map_or(0, |error| -error.raw_os_error()),
            unique: header.unique,
        };
        chain.write(0, header.as_bytes());
        len
    }

    fn perform(
        &self,
        opcode: Opcode,
        header: &InHeader,
        mut body: Body,
        chain: &HeldChain,
        class: Class,
    ) -> Result<usize> {
        let (id, room) = (
            header.nodeid,
            chain.len(Side::Writable).saturating_sub(OUT_HEADER),
        );
        let make = |name, mode, target| Ok(reply(chain, &self.make(header, name, mode, target)?));
        let done = |result: Result| result.and(Ok(0));
        match opcode {
            Opcode::Init => Ok(reply(chain, &self.restart(body.value()?)?)),
            Opcode::Forget => {
                locked(&self.nodes).forget(id, body.value()?);
                Ok(0)
            }
            Opcode::BatchForget => {
                for _ in 0..body.value::<[u32; 2]>()?[0] {
                    let ForgetOne { nodeid, nlookup } = body.value()?;
                    locked(&self.nodes).forget(nodeid, nlookup);
                }
                Ok(0)
            }

            Opcode::Getattr => Ok(reply(chain, &self.pin(id)?.attr_out())),
            Opcode::Setattr => {
                let mut file = self.pin(id)?;
                file.change(&body.value()?)?;
                Ok(reply(chain, &file.attr_out()))
            }
            Opcode::Statfs => Ok(reply(chain, &self.pin(id)?.usage()?)),
            Opcode::Readlink => {
                let target = fs::readlinkat(self.pin(id)?, c"", Vec::new())?;
                Ok(reply(chain, target.as_bytes()))
            }

            Opcode::Lookup => Ok(reply(chain, &self.lookup(id, body.name()?)?)),
            Opcode::Readdir => {
                let IoIn { offset, size, .. } = body.value()?;
                Ok(reply(
                    chain,
                    &self.list(id, offset, room.min(size as usize))?[..],
                ))
            }
            Opcode::Mknod => {
                let MknodIn { mode, .. } = body.value()?;
                make(body.name()?, mode, c"")
            }
            Opcode::Mkdir => {
                let MkdirIn { mode, .. } = body.value()?;
                make(
                    body.name()?,
                    FileType::Directory.as_raw_mode() | mode & 0o7777,
                    c"",
                )
            }
            Opcode::Symlink => make(
                body.name()?,
                FileType::Symlink.as_raw_mode() | 0o777,
                body.text()?,
            ),
            Opcode::Create => Ok(reply(
                chain,
                &self.create(header, class, body.value()?, body.name()?)?,
            )),
            Opcode::Link => {
                let target = body.value()?;
                Ok(reply(chain, &self.link(id, body.name()?, target)?))
            }
            Opcode::Unlink => done(self.remove(id, body.name()?, AtFlags::empty())),
            Opcode::Rmdir => done(self.remove(id, body.name()?, AtFlags::REMOVEDIR)),
            Opcode::Rename2 => done(self.rename(id, body.value()?, [body.name()?, body.name()?])),

            Opcode::Open => Ok(reply(
                chain,
                &self.open(id, class, body.value::<OpenIn>()?.flags)?,
            )),
            Opcode::Release => done(self.release(id, body.value::<ReleaseIn>()?.fh)),
            Opcode::Read | Opcode::Write => {
                let request: IoIn = body.value()?;
                ensure(request.size as usize <= MOST_DATA, Errno::INVAL)?;
                let (direction, side, start) = match opcode {
                    Opcode::Read => (Direction::Read, Side::Writable, OUT_HEADER),
                    _ => (
                        Direction::Write,
                        Side::Readable,
                        IN_HEADER + size_of::<IoIn>(),
                    ),
                };
                let moved = chain.lend(side, start..start + request.size as usize, |buffers| {
                    self.transfer(id, class, direction, request, buffers)
                });
                let (size, padding) = (moved.ok_or(Errno::IO)?? as u32, 0);
                Ok(match direction {
                    Direction::Read => size as usize,
                    Direction::Write => reply(chain, &WriteOut { size, padding }),
                })
            }
            Opcode::Fallocate => done(self.allocate(id, body.value()?)),
            Opcode::Fsync => done(self.sync(id, body.value()?)),
            Opcode::Syncfs => done(self.sync_all(id)),
            Opcode::Getlk => Ok(reply(chain, &self.find_lock(id, class, body.value()?)?)),
            Opcode::Setlk => done(self.set_lock(id, class, body.value()?)),
        }
    }

    /// Begins a session, in which the guest knows no file and has none open.
    fn restart(&self, offer: InitIn) -> Result<InitOut> {
        ensure(offer.version[0] == VERSION[0], Errno::PROTO)?;
        let nodes = locked(&self.nodes).restart(&self.settings.shares);
        let locks = std::mem::take(&mut *locked(&self.locks));
        drop((nodes, locks));
        Ok(InitOut {
            init: InitIn {
                version: VERSION,
                flags: 0,
                ..offer
            },
            max_write: MOST_DATA as u32,
            ..InitOut::default()
        })
    }
}
