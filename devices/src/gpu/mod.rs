//! A 2D GPU with one scanout (virtio 1.2, section 5.7).

mod protocol;
mod resource;

use std::collections::BTreeMap;
use std::io::{self, Write};

use virtio_bindings::virtio_ids::VIRTIO_ID_GPU;
use zerocopy::IntoBytes;

use self::protocol::{
    AttachBacking, Create, DisplayMode, ErrorResponse, Flush, Header, Rect, SetScanout, Transfer,
};
use self::resource::{Backing, Resource};
use crate::queue::{Request, Server};
use crate::{Config, Device, Service};

const MAX_RESOURCES: usize = 64;
/// Of all resources together: 64 MiB.
const MAX_PIXELS: usize = 16 << 20;
/// Enough for the largest resource in single pages.
const MAX_BACKING_ENTRIES: u32 = 16 << 10;

/// A picture of at least one pixel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// Pixels in a row.
    pub width: u32,
    /// Rows.
    pub height: u32,
    /// `0x00RRGGBB`, by rows from the top left.
    pub pixels: Vec<u32>,
}

/// Where the scanout goes.
pub trait Display: Send {
    /// Takes the whole scanout after each flush. The driver waits until this returns.
    fn show(&mut self, frame: Frame);
}

/// A GPU that tells its driver of a display of this size.
pub fn gpu(width: u32, height: u32, display: Box<dyn Display>) -> Device {
    let (events_read, events_clear, scanouts, capability_sets) = (0u32, 0, 1, 0);
    let config = [events_read, events_clear, scanouts, capability_sets];
    let control = Control {
        size: Rect {
            width,
            height,
            ..Rect::default()
        },
        display,
        resources: BTreeMap::new(),
        scanout: None,
    };
    Device {
        name: "gpu",
        id: VIRTIO_ID_GPU,
        features: 0,
        config: Config::Fixed(config.as_bytes().into()),
        service: Service::InOrder(vec![Some(Box::new(control)), Some(Box::new(Cursor))]),
    }
}

/// Takes cursor commands and draws nothing: the host shows its own pointer.
struct Cursor;

impl Server for Cursor {
    fn duty(&self) -> crate::Duty {
        crate::Duty::Shared(redline_abi::realtime::Service::Display)
    }

    fn serve(&mut self, _: &mut Request) -> io::Result<()> {
        Ok(())
    }
}

struct Control {
    size: Rect,
    display: Box<dyn Display>,
    resources: BTreeMap<u32, Resource>,
    /// The resource on show, and the part of it that is.
    scanout: Option<(u32, Rect)>,
}

impl Server for Control {
    fn duty(&self) -> crate::Duty {
        crate::Duty::Shared(redline_abi::realtime::Service::Display)
    }

    fn serve(&mut self, request: &mut Request) -> io::Result<()> {
        let command: Header = request.read_value().unwrap_or_default();
        let mut reply = Header::default();
        if command.flags & protocol::FLAG_FENCE != 0 {
            (reply.flags, reply.fence) = (protocol::FLAG_FENCE, command.fence);
        }
        if command.kind == protocol::GET_DISPLAY_INFO {
            let mut modes = [DisplayMode::default(); protocol::MAX_SCANOUTS as usize];
            (modes[0].rect, modes[0].enabled) = (self.size, 1);
            reply.kind = protocol::OK_DISPLAY_INFO;
            request.write_all(reply.as_bytes())?;
            return request.write_all(modes.as_bytes());
        }
        reply.kind = match self.execute(command.kind, request) {
            Ok(()) => protocol::OK_NO_DATA,
            Err(error) => error as u32,
        };
        request.write_all(reply.as_bytes())
    }

    fn reset(&mut self) {
        self.resources.clear();
        self.scanout = None;
    }
}

impl Control {
    fn execute(&mut self, kind: u32, request: &mut Request) -> Result<(), ErrorResponse> {
        match kind {
            protocol::CREATE_2D => self.create(&request.read_value()?),
            protocol::UNREF => self.destroy(request.read_value()?),
            protocol::SET_SCANOUT => self.set_scanout(&request.read_value()?),
            protocol::FLUSH => self.flush(&request.read_value()?),
            protocol::TRANSFER_TO_HOST_2D => {
                let command: Transfer = request.read_value()?;
                let resource = self.resource(command.resource)?;
                resource.transfer(request.memory(), command.rect, command.offset)
            }
            protocol::ATTACH_BACKING => self.attach_backing(request),
            protocol::DETACH_BACKING => {
                let backing = self.resource(request.read_value()?)?.backing.take();
                backing.map(drop).ok_or(ErrorResponse::Unspecified)
            }
            _ => Err(ErrorResponse::Unspecified),
        }
    }

    fn resource(&mut self, id: u32) -> Result<&mut Resource, ErrorResponse> {
        self.resources.get_mut(&id).ok_or(ErrorResponse::Resource)
    }

    fn create(&mut self, command: &Create) -> Result<(), ErrorResponse> {
        if command.resource == 0 || self.resources.contains_key(&command.resource) {
            return Err(ErrorResponse::Resource);
        }
        if self.resources.len() == MAX_RESOURCES {
            return Err(ErrorResponse::OutOfMemory);
        }
        let used: usize = self.resources.values().map(Resource::pixel_count).sum();
        let resource = Resource::new(command, MAX_PIXELS - used)?;
        self.resources.insert(command.resource, resource);
        Ok(())
    }

    fn destroy(&mut self, id: u32) -> Result<(), ErrorResponse> {
        self.resources.remove(&id).ok_or(ErrorResponse::Resource)?;
        self.scanout.take_if(|(shown, _)| *shown == id);
        Ok(())
    }

    fn attach_backing(&mut self, request: &mut Request) -> Result<(), ErrorResponse> {
        let command: AttachBacking = request.read_value()?;
        let resource = self.resource(command.resource)?;
        if resource.backing.is_some() {
            return Err(ErrorResponse::Unspecified);
        }
        if command.entries > MAX_BACKING_ENTRIES {
            return Err(ErrorResponse::OutOfMemory);
        }
        let mut backing = Backing::default();
        for _ in 0..command.entries {
            backing.push(request.memory(), &request.read_value()?)?;
        }
        resource.backing = Some(backing);
        Ok(())
    }

    fn set_scanout(&mut self, command: &SetScanout) -> Result<(), ErrorResponse> {
        if command.scanout != 0 {
            return Err(ErrorResponse::Scanout);
        }
        self.scanout = match command.resource {
            0 => None,
            _ if command.rect.width == 0 || command.rect.height == 0 => {
                return Err(ErrorResponse::Parameter);
            }
            id => {
                self.resource(id)?.check(command.rect)?;
                Some((id, command.rect))
            }
        };
        Ok(())
    }

    fn flush(&mut self, command: &Flush) -> Result<(), ErrorResponse> {
        let scanout = self.scanout;
        let resource = self.resource(command.resource)?;
        resource.check(command.rect)?;
        if let Some((_, rect)) = scanout.filter(|&(id, _)| id == command.resource) {
            let frame = resource.frame(rect);
            self.display.show(frame);
        }
        Ok(())
    }
}
