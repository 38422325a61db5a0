//! A buffer that shows a whole record at once, and never waits on a pipe for more than is asked.

use std::io::{self, BufRead, Read};

const INITIAL_LEN: usize = 1 << 16;

pub struct Lookahead<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// How the input ended. An error is kept here until the octets before it have been used.
    ended: Option<io::Result<()>>,
}

impl<'a> Lookahead<'a> {
    pub fn new(input: impl Read + 'a) -> Self {
        Self { input: Box::new(input), buffer: Vec::new(), start: 0, end: 0, ended: None }
    }

    /// All that is buffered, which is at least `len` octets unless the input ends first.
    pub fn peek(&mut self, len: usize) -> &[u8] {
        while self.end - self.start < len && self.ended.is_none() {
            if self.start > 0 {
                self.buffer.copy_within(self.start..self.end, 0);
                (self.start, self.end) = (0, self.end - self.start);
            }
            self.buffer.resize(self.buffer.len().max(len).max(INITIAL_LEN), 0);
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.ended = Some(Ok(())),
                Ok(read) => self.end += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => self.ended = Some(Err(error)),
            }
        }
        &self.buffer[self.start..self.end]
    }

    /// The next `len` octets, if there are that many.
    pub fn next(&mut self, len: usize) -> Option<&[u8]> {
        self.peek(len).get(..len)?;
        self.start += len;
        Some(&self.buffer[self.start - len..self.start])
    }

    /// Skips any number of octets without buffering them all.
    pub fn skip(&mut self, len: u64) -> io::Result<()> {
        let skipped = io::copy(&mut self.take(len), &mut io::sink())?;
        if skipped == len { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    /// The error that ended the input, if one did.
    pub fn check(&self) -> io::Result<()> {
        let Some(Err(error)) = &self.ended else { return Ok(()) };
        Err(match error.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::new(error.kind(), error.to_string()),
        })
    }
}

impl Default for Lookahead<'_> {
    fn default() -> Self {
        Self::new(io::empty())
    }
}

impl BufRead for Lookahead<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.peek(1).is_empty() {
            self.check()?;
        }
        Ok(self.peek(0))
    }

    fn consume(&mut self, len: usize) {
        self.start += len;
    }
}

impl Read for Lookahead<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}
