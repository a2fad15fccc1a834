//! Writing the tree to a new image.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

use redline_ext3::build::{Plan, Sink};

use super::progress::{self, Amount};
use super::{Root, Source, disk_usage, in_blocks};
use crate::disk::Image;
use crate::failure::{Context, Failure, Result, fail, say};

/// The room that a new image has beyond its files, unless the user gives a size. It is sparse.
const FREE_SPACE: u64 = 8 << 30;

impl Root {
    /// Brings the stored image up to date. If there is none, makes one of `size` at `path`, or
    /// else a temporary one.
    pub fn into_image(
        mut self,
        path: Option<&Path>,
        size: Option<u64>,
        uuid: [u8; 16],
    ) -> Result<Image> {
        const LAY_OUT: &str = "lay out the guest's root";
        self.assign_owners();
        self.lend_lower_attributes();
        if let Some(stored) = self.stored {
            let image = stored.update(&self.top)?;
            let actual = image.file.metadata().map(|metadata| metadata.len()).ok();
            if size.is_some() && size != actual {
                let name = image.name();
                say(format_args!(
                    "{name} exists and keeps its size; resize2fs can change it"
                ));
            }
            return Ok(image);
        }
        let size = match size {
            Some(size) => size,
            None => {
                Plan::new(&self.top)
                    .cannot_so(LAY_OUT, "check --add")?
                    .size()
                    + FREE_SPACE
            }
        };
        let plan = Plan::with_size(&self.top, size);
        let plan = plan.cannot_so(LAY_OUT, "check --disk-size and --add")?;
        let fill = |image: &Image| {
            let mut sink = NewImage(image);
            sink.check(image.file.set_len(plan.size()))?;
            let total = Amount::Bytes(disk_usage(&self.top));
            progress::during("Copying files", total, || plan.write(&mut sink, uuid))
        };
        match path {
            Some(path) => Image::create(path, fill),
            None => Image::temporary(fill),
        }
    }
}

struct NewImage<'a>(&'a Image);

impl NewImage<'_> {
    fn check(&self, result: io::Result<()>) -> Result<()> {
        result.cannot_so(
            format_args!("write {}", self.0.name()),
            self.0.remedy_for_no_room(),
        )
    }
}

impl Sink<Source> for NewImage<'_> {
    type Error = Failure;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.check(self.0.file.write_all_at(bytes, offset))
    }

    fn copy(&mut self, offset: u64, source: &Source, from: u64, len: u64) -> Result<()> {
        progress::advance(in_blocks(len));
        let path = match source {
            // Most runs use none of these, and writing them would double the time to start.
            &Source::Builtin(Cow::Borrowed(bytes)) => {
                let part = &bytes[from as usize..][..len as usize];
                self.0.deferred.borrow_mut().add(offset, part);
                return Ok(());
            }
            Source::Builtin(bytes) => {
                return self.write(offset, &bytes[from as usize..][..len as usize]);
            }
            Source::Host(path) => path,
        };
        let (shown, mut image) = (path.display(), &self.0.file);
        let mut file =
            File::open(path).cannot_so(format_args!("read {shown}"), "check its permissions")?;
        let copied = (file.seek(SeekFrom::Start(from)))
            .and_then(|_| image.seek(SeekFrom::Start(offset)))
            .and_then(|_| io::copy(&mut file.take(len), &mut image))
            .cannot_so(
                format_args!("copy {shown} to {}", self.0.name()),
                self.0.remedy_for_no_room(),
            )?;
        if copied < len {
            fail!("{shown} became shorter while it was being added; add a copy of it");
        }
        Ok(())
    }
}
