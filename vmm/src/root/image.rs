//! Writing the tree to a temporary image, which has no name and so is never left behind.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use redline_ext3::build::{Plan, Sink};
use rustix::fs::{MemfdFlags, memfd_create};

use super::{Root, Source};
use crate::failure::{Context, Failure, Result, fail};

const WRITE: &str = "write the root image";
const NO_ROOM: &str = "set TMPDIR to a folder with more room";

impl Root {
    pub fn into_image(self, uuid: [u8; 16]) -> Result<File> {
        let plan = Plan::new(&self.top).cannot_so("lay out the guest's root", "check --add")?;
        // A host with no temporary folder still has memory.
        let file = tempfile::tempfile()
            .or_else(|_| memfd_create("redline-root", MemfdFlags::CLOEXEC).map(File::from))
            .cannot_so(WRITE, "set TMPDIR to a folder that you may write to")?;
        file.set_len(plan.size()).cannot_so(WRITE, NO_ROOM)?;
        let mut image = Image(file);
        plan.write(&mut image, uuid)?;
        Ok(image.0)
    }
}

struct Image(File);

impl Sink<Source> for Image {
    type Error = Failure;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.0.write_all_at(bytes, offset).cannot_so(WRITE, NO_ROOM)
    }

    fn copy(&mut self, offset: u64, source: &Source, from: u64, len: u64) -> Result<()> {
        let path = match source {
            Source::Builtin(bytes) => {
                return self.write(offset, &bytes[from as usize..][..len as usize]);
            }
            Source::Host(path) => path,
        };
        let shown = path.display();
        let mut file =
            File::open(path).cannot_so(format_args!("read {shown}"), "check its permissions")?;
        let copied = (file.seek(SeekFrom::Start(from)))
            .and_then(|_| self.0.seek(SeekFrom::Start(offset)))
            .and_then(|_| io::copy(&mut file.take(len), &mut self.0))
            .cannot_so(format_args!("copy {shown} to the root image"), NO_ROOM)?;
        if copied < len {
            fail!("{shown} became shorter while it was being added; add a copy of it");
        }
        Ok(())
    }
}
