//! Response bodies that are sent as they are made, so that a large one takes little memory.

use std::{
    fmt, io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use hyper::body::Frame;
use tokio::{runtime::Handle, sync::mpsc};

pub const CHUNK_LEN: usize = 64 << 10;
/// A client that takes no chunk for this long loses its response, and frees its renderer.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(10);

/// `None` ends the body. If the sender goes without it, the response is broken off, so that a
/// client cannot take a part for the whole.
pub type Chunks = mpsc::Sender<Option<Bytes>>;

pub struct Body(mpsc::Receiver<Option<Bytes>>);

impl Body {
    pub fn channel() -> (Chunks, Self) {
        let (sender, receiver) = mpsc::channel(2);
        (sender, Self(receiver))
    }

    pub fn of(text: impl Into<Bytes>) -> Self {
        let (sender, body) = Self::channel();
        let _ = (sender.try_send(Some(text.into())), sender.try_send(None));
        body
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.0.poll_recv(context).map(|chunk| match chunk {
            Some(chunk) => chunk.map(|chunk| Ok(Frame::data(chunk))),
            None => Some(Err(io::ErrorKind::UnexpectedEof.into())),
        })
    }
}

/// Writes a body from a blocking thread.
pub struct BodyWriter {
    chunks: Chunks,
    buffer: Vec<u8>,
}

impl BodyWriter {
    pub fn new(chunks: Chunks) -> Self {
        Self { chunks, buffer: Vec::with_capacity(CHUNK_LEN) }
    }

    fn send(&self, chunk: Option<Bytes>) -> io::Result<()> {
        Handle::current()
            .block_on(self.chunks.send_timeout(chunk, CHUNK_TIMEOUT))
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    pub fn finish(mut self) -> io::Result<()> {
        io::Write::flush(&mut self)?;
        self.send(None)
    }
}

impl io::Write for BodyWriter {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        if self.buffer.len() + octets.len() > CHUNK_LEN {
            self.flush()?;
        }
        self.buffer.extend_from_slice(octets);
        Ok(octets.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let chunk = std::mem::replace(&mut self.buffer, Vec::with_capacity(CHUNK_LEN));
        self.send(Some(chunk.into()))
    }
}

impl fmt::Write for BodyWriter {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        io::Write::write(self, text.as_bytes()).map(drop).map_err(|_| fmt::Error)
    }
}
