//! Playing through the host's sound server, in PulseAudio's protocol. PipeWire speaks that too.

use std::error::Error;
use std::fs;
use std::io::{BufReader, Read};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::Receiver;
use std::time::{Duration, SystemTime};

use pulseaudio::protocol::{self, Command, CommandReply, ProtocolError};
use redline_abi::sound::{CHANNELS, FRAME_BYTES, RATE};
use redline_devices::sound::Backlog;

use super::{Message, SharedBacklog, blocks};

/// The delay that the server is asked for. It keeps about half for itself, and half in the stream.
pub const LATENCY: Duration = Duration::from_millis(80);
const BYTES_PER_SECOND: f64 = RATE as f64 * FRAME_BYTES as f64;
/// After so many blocks the server is asked how far it has come.
const BLOCKS_PER_QUESTION: usize = 20;
/// A server that takes longer than this to answer is given up.
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_REPLY: u32 = 1 << 20;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

struct Connection {
    socket: BufReader<UnixStream>,
    version: u16,
}

impl Connection {
    /// Returns the reply, and passes over the server's own messages.
    fn ask<T: CommandReply>(&mut self, command: Command) -> Result<T> {
        protocol::write_command_message(self.socket.get_mut(), 0, &command, self.version)?;
        loop {
            let mut message = vec![0; protocol::DESCRIPTOR_SIZE];
            self.socket.read_exact(&mut message)?;
            let len = protocol::read_descriptor(&mut &*message)?
                .length
                .min(LONGEST_REPLY);
            (&mut self.socket)
                .take(len.into())
                .read_to_end(&mut message)?;
            match protocol::read_reply_message(&mut &*message, self.version) {
                Err(ProtocolError::UnexpectedCommand(_)) => {}
                reply => return Ok(reply?.1),
            }
        }
    }

    /// Returns the stream's channel, and the seconds of sound that it should hold.
    fn open_stream(&mut self, cookie: Vec<u8>) -> Result<(u32, f64)> {
        let welcome: protocol::AuthReply = self.ask(Command::Auth(protocol::AuthParams {
            version: self.version,
            supports_shm: false,
            supports_memfd: false,
            cookie,
        }))?;
        self.version = self.version.min(welcome.version);
        let mut props = protocol::Props::new();
        props.set(protocol::Prop::ApplicationName, c"Redline");
        props.set(protocol::Prop::MediaName, c"The guest's sound");
        self.ask::<protocol::SetClientNameReply>(Command::SetClientName(props.clone()))?;
        let parameters = protocol::PlaybackStreamParams {
            sample_spec: protocol::SampleSpec {
                format: protocol::SampleFormat::S16Le,
                channels: CHANNELS as u8,
                sample_rate: RATE,
            },
            channel_map: protocol::ChannelMap::stereo(),
            buffer_attr: protocol::stream::BufferAttr {
                target_length: (LATENCY.as_secs_f64() * BYTES_PER_SECOND) as u32,
                minimum_request_length: (BYTES_PER_SECOND / 100.0) as u32,
                ..Default::default()
            },
            flags: protocol::stream::StreamFlags {
                adjust_latency: true,
                ..Default::default()
            },
            props,
            ..Default::default()
        };
        let stream: protocol::CreatePlaybackStreamReply =
            self.ask(Command::CreatePlaybackStream(parameters))?;
        Ok((
            stream.channel,
            f64::from(stream.buffer_attr.target_length) / BYTES_PER_SECOND,
        ))
    }
}

/// Connects when the first block comes, and calls `confine` before it reads anything from the server.
pub fn play(
    messages: &Receiver<Message>,
    backlog: &SharedBacklog,
    confine: impl FnOnce(),
) -> Result<()> {
    let mut blocks = blocks(messages)
        .map(|(_, block)| block)
        .enumerate()
        .peekable();
    blocks.peek();
    let path = pulseaudio::socket_path_from_env().ok_or("no sound server was found")?;
    let socket = UnixStream::connect(path)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    let cookie = pulseaudio::cookie_path_from_env().and_then(|path| fs::read(path).ok());
    confine();

    let mut server = Connection {
        socket: BufReader::new(socket),
        version: protocol::MAX_VERSION,
    };
    // A server that knows the user by the socket still wants a cookie of the right size.
    let (channel, wanted) = server.open_stream(cookie.unwrap_or(vec![0; 256]))?;
    let mut held = wanted;
    for (count, block) in blocks {
        // What has piled up while the server stood still would make all later sound late.
        if held < wanted + 2.0 * LATENCY.as_secs_f64() {
            protocol::write_memblock(
                server.socket.get_mut(),
                channel,
                block.map(i16::to_le_bytes).as_flattened(),
                0,
            )?;
        }
        if (count + 1) % BLOCKS_PER_QUESTION == 0 {
            let now = SystemTime::now();
            let times: protocol::PlaybackLatency =
                server.ask(Command::GetPlaybackLatency(protocol::LatencyParams {
                    channel,
                    now,
                }))?;
            held = times.write_offset.saturating_sub(times.read_offset).max(0) as f64
                / BYTES_PER_SECOND;
            let delay =
                Duration::from_secs_f64(held.min(10.0)) + Duration::from_micros(times.sink_usec);
            backlog.with(|it| {
                *it = Backlog {
                    delay,
                    excess: held - wanted,
                }
            });
        }
    }
    Ok(())
}
