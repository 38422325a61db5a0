//! Connecting to another daemon on this host, which may hang.

use std::{io, path::Path, time::Duration};

use socket2::{Domain, SockAddr, Socket, Type};

const TIMEOUT: Duration = Duration::from_secs(1);

/// Connecting, sending and receiving each give up after [`TIMEOUT`].
pub fn connect(path: &Path, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, kind, None)?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket)
}

/// The same error, with the file's name in its text.
pub fn naming(path: &Path, error: io::Error) -> io::Error {
    let cause = match error.kind() {
        io::ErrorKind::WouldBlock => format!("no answer within {} s", TIMEOUT.as_secs()),
        _ => error.to_string(),
    };
    io::Error::new(error.kind(), format!("{}: {cause}", path.display()))
}
