//! One JSON-RPC call, which both ovsdb-server and ovs-vswitchd take on their local sockets.

use std::{
    io::{self, BufReader, Read, Write},
    path::Path,
};

use serde_json::{Value, json};
use socket2::Type;

use crate::edge::bonds::socket;

/// Enough for some tens of thousands of ports.
const LONGEST_REPLY: u64 = 16 << 20;

pub fn call(path: &Path, method: &str, params: Value) -> io::Result<Value> {
    exchange(path, &json!({"id": 0, "method": method, "params": params}))
        .map_err(|error| socket::naming(path, error))
}

fn exchange(path: &Path, request: &Value) -> io::Result<Value> {
    let mut socket = socket::connect(path, Type::STREAM)?;
    socket.write_all(request.to_string().as_bytes())?;
    let stream = BufReader::new(socket.take(LONGEST_REPLY));
    for message in serde_json::Deserializer::from_reader(stream).into_iter::<Value>() {
        let mut message = message?;
        // The server may also send requests of its own, such as `echo`.
        if message["id"] != request["id"] {
            continue;
        }
        return match (message["error"].take(), message.get_mut("result")) {
            (Value::Null, Some(result)) => Ok(result.take()),
            (error, _) => Err(io::Error::other(format!("the answer was an error: {error}"))),
        };
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}
