//! The 2D commands and replies, as they lie in a request.

use virtio_bindings::virtio_gpu as sys;
pub use virtio_bindings::virtio_gpu::{
    VIRTIO_GPU_FLAG_FENCE as FLAG_FENCE, VIRTIO_GPU_MAX_SCANOUTS as MAX_SCANOUTS,
    virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_GET_DISPLAY_INFO as GET_DISPLAY_INFO,
    virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_RESOURCE_ATTACH_BACKING as ATTACH_BACKING,
    virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_RESOURCE_CREATE_2D as CREATE_2D,
    virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_RESOURCE_DETACH_BACKING as DETACH_BACKING,
    virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_RESOURCE_FLUSH as FLUSH,
    virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_RESOURCE_UNREF as UNREF,
    virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_SET_SCANOUT as SET_SCANOUT,
    virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_TRANSFER_TO_HOST_2D as TRANSFER_TO_HOST_2D,
    virtio_gpu_ctrl_type_VIRTIO_GPU_RESP_OK_DISPLAY_INFO as OK_DISPLAY_INFO,
    virtio_gpu_ctrl_type_VIRTIO_GPU_RESP_OK_NODATA as OK_NO_DATA,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

// Fields are plain integers, and virtio is little-endian.
const _: () = assert!(cfg!(target_endian = "little"));

/// Why a command failed, as the type of its reply.
#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub enum ErrorResponse {
    Unspecified = sys::virtio_gpu_ctrl_type_VIRTIO_GPU_RESP_ERR_UNSPEC,
    OutOfMemory = sys::virtio_gpu_ctrl_type_VIRTIO_GPU_RESP_ERR_OUT_OF_MEMORY,
    Scanout = sys::virtio_gpu_ctrl_type_VIRTIO_GPU_RESP_ERR_INVALID_SCANOUT_ID,
    Resource = sys::virtio_gpu_ctrl_type_VIRTIO_GPU_RESP_ERR_INVALID_RESOURCE_ID,
    Parameter = sys::virtio_gpu_ctrl_type_VIRTIO_GPU_RESP_ERR_INVALID_PARAMETER,
}

impl From<std::io::Error> for ErrorResponse {
    /// The command was cut short.
    fn from(_: std::io::Error) -> Self {
        Self::Unspecified
    }
}

/// Turns a pixel of some format, read as a word, into `0xXXRRGGBB`.
pub type Convert = fn(u32) -> u32;

pub fn converter(format: u32) -> Option<Convert> {
    // A format is named for the order of its bytes in memory.
    Some(match format {
        sys::virtio_gpu_formats_VIRTIO_GPU_FORMAT_B8G8R8A8_UNORM
        | sys::virtio_gpu_formats_VIRTIO_GPU_FORMAT_B8G8R8X8_UNORM => |pixel| pixel,
        sys::virtio_gpu_formats_VIRTIO_GPU_FORMAT_A8R8G8B8_UNORM
        | sys::virtio_gpu_formats_VIRTIO_GPU_FORMAT_X8R8G8B8_UNORM => u32::swap_bytes,
        sys::virtio_gpu_formats_VIRTIO_GPU_FORMAT_R8G8B8A8_UNORM
        | sys::virtio_gpu_formats_VIRTIO_GPU_FORMAT_R8G8B8X8_UNORM => |p| p.swap_bytes() >> 8,
        sys::virtio_gpu_formats_VIRTIO_GPU_FORMAT_A8B8G8R8_UNORM
        | sys::virtio_gpu_formats_VIRTIO_GPU_FORMAT_X8B8G8R8_UNORM => |pixel| pixel >> 8,
        _ => return None,
    })
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub kind: u32,
    pub flags: u32,
    pub fence: u64,
    pub context: u32,
    pub ring: u32,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Rect {
    pub x: u32,
    pub y: u32,
    pub width: u32,
    pub height: u32,
}

#[derive(Clone, Copy, Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct DisplayMode {
    pub rect: Rect,
    pub enabled: u32,
    pub flags: u32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Create {
    pub resource: u32,
    pub format: u32,
    pub width: u32,
    pub height: u32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct SetScanout {
    pub rect: Rect,
    pub scanout: u32,
    pub resource: u32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Flush {
    pub rect: Rect,
    pub resource: u32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Transfer {
    pub rect: Rect,
    /// Where the rectangle's first pixel is in the backing.
    pub offset: u64,
    pub resource: u32,
    _padding: u32,
}

/// Followed by so many [`MemoryEntry`].
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct AttachBacking {
    pub resource: u32,
    pub entries: u32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct MemoryEntry {
    pub address: u64,
    pub len: u32,
    _padding: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_gives_the_same_colour() {
        let formats = [
            (1, b"BGRA"),
            (2, b"BGRX"),
            (3, b"ARGB"),
            (4, b"XRGB"),
            (67, b"RGBA"),
            (68, b"XBGR"),
            (121, b"ABGR"),
            (134, b"RGBX"),
        ];
        for (format, bytes) in formats {
            let pixel = converter(format).unwrap()(u32::from_le_bytes(*bytes));
            assert_eq!(&pixel.to_be_bytes()[1..], b"RGB", "format {format}");
        }
    }
}
