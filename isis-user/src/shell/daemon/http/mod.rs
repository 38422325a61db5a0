//! The HTTP thread: connections, their limits, and the signals that stop the daemon.

mod body;
mod paths;
mod routes;

use std::{convert::Infallible, io, path::Path, sync::Arc, thread, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    net::{TcpListener, TcpStream},
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
};

use self::routes::HttpRoutes;
use super::{
    events::Stream,
    inbox::{InboxSender, Input},
    ports::monitor::Doorbell,
};

/// Names the daemon's pin folder, for a client that cannot see into it.
pub const PIN_DIR_HEADER: &str = "isis-xdp-pin-dir";

const MAX_CONNECTIONS: usize = 512;
const MAX_REQUEST_LEN: usize = 16 << 10;
/// For a request's head, and for an idle connection's next.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// For a client that has stopped reading, or has vanished.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

pub fn spawn(
    listener: std::net::TcpListener,
    pin_dir: &Path,
    sender: InboxSender,
    doorbell: Doorbell,
    events: Stream,
) -> io::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().thread_name("render").build()?;
    let context = runtime.enter();
    listener.set_nonblocking(true)?;
    runtime.spawn(accept(
        TcpListener::from_std(listener)?,
        Arc::new(HttpRoutes::new(pin_dir, sender.clone(), doorbell, events)),
    ));
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let (mut signals, sender) = (signal(kind)?, sender.clone());
        runtime.spawn(async move {
            // A closed terminal must not stop the daemon.
            while signals.recv().await.is_some()
                && (kind == SignalKind::hangup() || sender.send(Input::Stop))
            {}
        });
    }
    drop(context);
    thread::Builder::new()
        .name("http".to_owned())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))
        .map(drop)
}

async fn accept(listener: TcpListener, routes: Arc<HttpRoutes>) {
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = connections.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let routes = routes.clone();
                tokio::spawn(async move { (serve(stream, routes).await, permit) });
            }
            // Out of descriptors, most likely; some will be closed.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// A client's faults are its own, and are not logged.
async fn serve(stream: TcpStream, routes: Arc<HttpRoutes>) {
    let socket = socket2::SockRef::from(&stream);
    let _ = socket.set_tcp_user_timeout(Some(STALL_TIMEOUT));
    let _ = socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(STALL_TIMEOUT / 2));
    let _ = stream.set_nodelay(true);
    let service = service_fn(|request| {
        let routes = routes.clone();
        async move { Ok::<_, Infallible>(routes.answer(request).await) }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .max_buf_size(MAX_REQUEST_LEN);
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}
