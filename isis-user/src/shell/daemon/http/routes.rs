//! What each path answers. All are read-only.

use std::{io, path::Path, sync::Arc, time::SystemTime};

use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{
        ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue,
        X_CONTENT_TYPE_OPTIONS,
    },
};
use percent_encoding::percent_decode_str;
use tokio::sync::{
    OwnedSemaphorePermit, Semaphore,
    broadcast::{Receiver, error::RecvError},
    oneshot,
};

use super::{
    body::{Body, BodyWriter, CHUNK_LEN, Chunks},
    paths,
};
use crate::{
    model::{config::NetError, router_query::RouterQuery},
    presentation::{
        Snapshot,
        check::Check,
        event::{Event, EventKind},
        json, metrics,
        page::{self, Layouts, Page, View},
        paths_url, rows,
        stats::Stats,
    },
    shell::{
        daemon::{
            events::Stream,
            inbox::{InboxSender, Input},
            ports::monitor::Doorbell,
        },
        host_name,
    },
};

/// Each rendering may hold a copy of the database's index. Scrapes have a share of their own, so
/// that slow readers of /v1 cannot keep Prometheus waiting.
const MAX_RENDERINGS: usize = 4;
/// However many browsers there are, drawing takes no more than this many CPUs.
const MAX_PAGES: usize = 1;
const MAX_WATCHERS: usize = 64;

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const JSON: &str = "application/json";
const PATHS: &str = "/ /metrics /healthz /v1/members /v1/bundles /v1/links /v1/paths /v1/lsps /v1/bonds /v1/stats /v1/check /v1/events";
/// These paths can report that all is well, so the attachments are verified before each answer.
const VERIFIED_PATHS: [&str; 4] = ["/", "/metrics", "/healthz", "/v1/check"];

type Render = fn(&mut BodyWriter, Snapshot) -> io::Result<()>;

pub struct HttpRoutes {
    pin_dir: Option<HeaderValue>,
    sender: InboxSender,
    doorbell: Doorbell,
    events: Stream,
    scrapes: Arc<Semaphore>,
    listings: Arc<Semaphore>,
    pages: Arc<Semaphore>,
    layouts: Arc<Layouts>,
}

fn respond(status: StatusCode, content_type: &'static str, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// Runs `make` on a thread of its own, which holds `permit` even if the client goes away. The error
/// is the answer to a panic.
async fn make_apart<T: Send + 'static>(
    what: &str,
    permit: OwnedSemaphorePermit,
    make: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Response<Body>> {
    let made = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        make()
    });
    made.await.map_err(|_| {
        let sentence = format!(
            "a bug in isis-xdp kept it from making {what}; the daemon goes on running. Please report this, with the daemon's log"
        );
        plain(StatusCode::INTERNAL_SERVER_ERROR, &sentence)
    })
}

fn plain(status: StatusCode, line: &str) -> Response<Body> {
    respond(status, TEXT, Body::of(format!("{line}\n")))
}

fn router_in(query: Option<&str>) -> Option<Result<RouterQuery, NetError>> {
    let name = query?.split('&').find_map(|pair| pair.strip_prefix("router="))?;
    Some(percent_decode_str(name).decode_utf8_lossy().parse())
}

impl HttpRoutes {
    pub fn new(pin_dir: &Path, sender: InboxSender, doorbell: Doorbell, events: Stream) -> Self {
        let [scrapes, listings] = [(); 2].map(|()| Arc::new(Semaphore::new(MAX_RENDERINGS)));
        Self {
            pin_dir: HeaderValue::from_bytes(pin_dir.as_os_str().as_encoded_bytes()).ok(),
            sender,
            doorbell,
            events,
            scrapes,
            listings,
            pages: Arc::new(Semaphore::new(MAX_PAGES)),
            layouts: Arc::default(),
        }
    }

    pub async fn answer(&self, request: Request<Incoming>) -> Response<Body> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut response =
                plain(StatusCode::METHOD_NOT_ALLOWED, "this interface is read-only; use GET");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        if VERIFIED_PATHS.contains(&request.uri().path()) {
            self.doorbell.verify().await;
        }
        let listing = |render: Render| self.render(&self.listings, JSON, render);
        let status =
            |content_type, render: Render| self.render(&self.scrapes, content_type, render);
        let response = match request.uri().path() {
            "/metrics" => {
                status(metrics::CONTENT_TYPE, |out, snapshot| {
                    metrics::write(out, snapshot).map_err(io::Error::other)
                })
                .await
            }
            "/" => self.page(View::parse(request.uri().query().unwrap_or_default())).await,
            "/healthz" => self.healthz().await,
            "/v1/members" => match router_in(request.uri().query()) {
                None => {
                    listing(|out, snapshot| json::write_array(out, snapshot.lsdb.members())).await
                }
                Some(Ok(router)) => {
                    let render = move |out: &mut BodyWriter, snapshot: Snapshot| {
                        json::write_array(out, snapshot.lsdb.members_named(&router))
                    };
                    self.render(&self.listings, JSON, render).await
                }
                Some(Err(error)) => Some(plain(StatusCode::BAD_REQUEST, &error.to_string())),
            },
            "/v1/bundles" => {
                listing(|out, snapshot| json::write_array(out, rows::bundles(&snapshot.lsdb))).await
            }
            "/v1/links" => {
                listing(|out, snapshot| json::write_array(out, snapshot.lsdb.links())).await
            }
            "/v1/paths" => self.paths(request.uri().query().unwrap_or_default()).await,
            "/v1/lsps" => {
                listing(|out, snapshot| {
                    json::write_array(out, rows::lsps(&snapshot.lsdb, snapshot.now))
                })
                .await
            }
            "/v1/stats" => {
                listing(|out, all| {
                    json::write_line(
                        out,
                        &Stats::new(
                            &all.lsdb,
                            &all.receive_counters,
                            all.completeness,
                            Some(all.capacity),
                            all.now,
                        ),
                    )
                })
                .await
            }
            "/v1/bonds" => {
                status(JSON, |out, snapshot| json::write_array(out, rows::BondRow::all(&snapshot)))
                    .await
            }
            "/v1/check" => {
                status(JSON, |out, snapshot| json::write_line(out, &Check::of(&snapshot))).await
            }
            "/v1/events" => Some(self.watch()),
            _ => Some(plain(StatusCode::NOT_FOUND, &format!("not found; the paths are {PATHS}"))),
        };
        let mut response = response
            .unwrap_or_else(|| plain(StatusCode::SERVICE_UNAVAILABLE, "the daemon is stopping"));
        if let Some(pin_dir) = &self.pin_dir {
            response.headers_mut().insert(super::PIN_DIR_HEADER, pin_dir.clone());
        }
        response
    }

    async fn snapshot(&self) -> Option<Snapshot> {
        let (reply, snapshot) = oneshot::channel();
        self.sender.send(Input::Snapshot(reply));
        snapshot.await.ok()
    }

    async fn healthz(&self) -> Option<Response<Body>> {
        let (reply, is_attached) = oneshot::channel();
        self.sender.send(Input::Health(reply));
        Some(if is_attached.await.ok()? {
            plain(StatusCode::OK, "ok")
        } else {
            plain(StatusCode::SERVICE_UNAVAILABLE, "not known to be attached to any port")
        })
    }

    async fn render(
        &self,
        share: &Arc<Semaphore>,
        content_type: &'static str,
        render: impl FnOnce(&mut BodyWriter, Snapshot) -> io::Result<()> + Send + 'static,
    ) -> Option<Response<Body>> {
        let permit = share.clone().acquire_owned().await.ok()?;
        let snapshot = self.snapshot().await?;
        let (chunks, body) = Body::channel();
        tokio::task::spawn_blocking(move || {
            let mut out = BodyWriter::new(chunks);
            let _ = render(&mut out, snapshot).and_then(|()| out.finish());
            drop(permit);
        });
        Some(respond(StatusCode::OK, content_type, body))
    }

    async fn paths(&self, query: &str) -> Option<Response<Body>> {
        let query = match paths_url::parse(query) {
            Ok(query) => query,
            Err(complaint) => return Some(plain(StatusCode::BAD_REQUEST, &complaint)),
        };
        let permit = self.listings.clone().acquire_owned().await.ok()?;
        let snapshot = self.snapshot().await?;
        Some(
            match make_apart("the paths", permit, move || paths::answer(&snapshot, &query)).await {
                Ok(Ok(json)) => respond(StatusCode::OK, JSON, Body::of(json)),
                Ok(Err(sentence)) => plain(StatusCode::UNPROCESSABLE_ENTITY, &sentence),
                Err(failure) => failure,
            },
        )
    }

    /// The page is made whole before it is sent, so that a slow reader keeps no other waiting.
    async fn page(&self, view: View) -> Option<Response<Body>> {
        let permit = self.pages.clone().acquire_owned().await.ok()?;
        let (snapshot, layouts) = (self.snapshot().await?, self.layouts.clone());
        let render = move || Page::of(&snapshot, &host_name(), &view).render(&layouts);
        let html = match make_apart("the page", permit, render).await {
            Ok(html) => html,
            Err(failure) => return Some(failure),
        };
        let mut response = respond(StatusCode::OK, HTML, Body::of(html));
        let policy = format!("{}; frame-ancestors 'none'", *page::CONTENT_SECURITY_POLICY);
        response.headers_mut().extend([
            (CONTENT_SECURITY_POLICY, policy.try_into().ok()?),
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
            (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        ]);
        Some(response)
    }

    fn watch(&self) -> Response<Body> {
        if self.events.receiver_count() >= MAX_WATCHERS {
            return plain(
                StatusCode::SERVICE_UNAVAILABLE,
                &format!("there are already {MAX_WATCHERS} readers of events; close one"),
            );
        }
        let (chunks, body) = Body::channel();
        tokio::spawn(stream(self.events.subscribe(), chunks));
        respond(StatusCode::OK, "application/x-ndjson", body)
    }
}

/// Sends events, a line each, until the client or the daemon goes.
async fn stream(mut events: Receiver<Arc<Event>>, chunks: Chunks) -> Option<()> {
    let mut lines = Vec::new();
    loop {
        let event = tokio::select! {
            event = events.recv() => event,
            () = chunks.closed() => return None,
        };
        match event {
            Ok(event) => json::write_line(&mut lines, &*event).ok()?,
            Err(RecvError::Lagged(count)) => json::write_line(
                &mut lines,
                &Event { time: SystemTime::now(), what: EventKind::EventsMissed { count } },
            )
            .ok()?,
            Err(RecvError::Closed) => return chunks.send(None).await.ok(),
        }
        if events.is_empty() || lines.len() >= CHUNK_LEN {
            chunks.send(Some(std::mem::take(&mut lines).into())).await.ok()?;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{future::poll_fn, pin::Pin};

    use hyper::body::Body as _;

    use super::*;

    #[tokio::test]
    async fn a_panic_while_drawing_is_called_a_bug_and_the_next_page_is_drawn() {
        let pages = Arc::new(Semaphore::new(MAX_PAGES));
        let permit = || pages.clone().try_acquire_owned().unwrap();
        let failed = make_apart::<()>("the page", permit(), || panic!("on purpose")).await;
        let mut response = failed.unwrap_err();
        assert_eq!(response.status(), StatusCode::INTERNAL_SERVER_ERROR);
        let frame = poll_fn(|context| Pin::new(response.body_mut()).poll_frame(context)).await;
        let text = frame.unwrap().unwrap().into_data().unwrap();
        assert!(text.starts_with(b"a bug in isis-xdp kept it from making the page"));
        assert_eq!(make_apart("the page", permit(), || "drawn").await.ok(), Some("drawn"));
    }
}
