//! The page: findings, bonds, a map and events, as one HTML document that needs nothing else.
//!
//! All of it is drawn here, and `maud` escapes every value. The script only fetches the same page
//! again and patches in what differs.

mod bonds;
mod clock;
mod events;
mod map;
mod summary;
mod tone;
mod view;

use std::sync::LazyLock;

use base64::{Engine, engine::general_purpose::STANDARD};
use maud::{DOCTYPE, PreEscaped, html};
use sha2::{Digest, Sha256};

pub use self::{clock::Clock, map::Layouts, view::View};
use super::{Snapshot, check::status_word, history::History, text::printable};
use crate::model::lsdb::{Lsdb, lost_capacity::LostCapacity};

const STYLE: &str =
    concat!(include_str!("page.css"), include_str!("bonds.css"), include_str!("map/map.css"));
const SCRIPT: &str = include_str!("page.js");

/// Only our own style and script run, and no string can be made into markup.
pub static CONTENT_SECURITY_POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script] = [STYLE, SCRIPT].map(|text| STANDARD.encode(Sha256::digest(text)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; connect-src 'self'; \
         img-src data:; form-action 'self'; base-uri 'none'; require-trusted-types-for 'script'"
    )
});

#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Daemon(&'a Snapshot),
    /// With the warnings about what could not be read.
    Capture(&'a [String]),
    /// The pinned maps, with no daemon to ask.
    Maps,
}

pub struct Page<'a> {
    pub origin: Origin<'a>,
    /// The host's name, or the capture's.
    pub name: &'a str,
    pub clock: Clock,
    pub lsdb: &'a Lsdb,
    pub lost_capacity: &'a LostCapacity,
    pub history: &'a History,
    pub view: &'a View,
}

impl<'a> Page<'a> {
    pub fn of(snapshot: &'a Snapshot, name: &'a str, view: &'a View) -> Self {
        Self {
            origin: Origin::Daemon(snapshot),
            name,
            clock: Clock { now: snapshot.now, wall_time: snapshot.wall_time },
            lsdb: &snapshot.lsdb,
            lost_capacity: &snapshot.tally.lost_capacity,
            history: &snapshot.history,
            view,
        }
    }

    fn snapshot(&self) -> Option<&'a Snapshot> {
        if let Origin::Daemon(snapshot) = self.origin { Some(snapshot) } else { None }
    }

    /// A host that only has ordinary bonds is shown nothing about IS-IS.
    fn has_domain(&self, troubles: &map::Troubles) -> bool {
        let Some(snapshot) = self.snapshot() else { return true };
        let only_listens = snapshot.bonds.is_empty() && !snapshot.ports.attachments.is_empty();
        only_listens
            || snapshot.bonds.iter().any(|bond| bond.has_isis())
            || self.lsdb.databases().next().is_some()
            || !troubles.losses.is_empty()
    }

    pub fn render(&self, layouts: &Layouts) -> String {
        let (name, is_live) = (printable(self.name), !self.view.is_saved);
        let troubles = map::Troubles::of(self);
        let document = html! {
            (DOCTYPE)
            html lang="en" data-live[is_live] {
                head {
                    meta charset="utf-8";
                    meta http-equiv="Content-Security-Policy" content=(*CONTENT_SECURITY_POLICY);
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title {
                        @if let Some(snapshot) = self.snapshot() { (status_word(snapshot.status())) " · " }
                        (name) " · isis-xdp"
                    }
                    link rel="icon" href="data:,";
                    style { (PreEscaped(STYLE)) }
                    @if is_live { noscript { meta http-equiv="refresh" content="10"; } }
                }
                body {
                    header {
                        span.product { "isis-xdp" }
                        h1 { (name) }
                        p #as-of {
                            @if is_live { span.live { "Live" } } @else { "As of" }
                            " " (self.clock.in_full())
                        }
                    }
                    @if is_live { (summary::gone()) }
                    main {
                        (summary::render(self, &troubles))
                        @if let Origin::Capture(warnings @ [_, ..]) = self.origin {
                            section #unread {
                                h2 { "Warnings about the capture" }
                                ul { @for warning in warnings { li { (printable(warning)) } } }
                            }
                        }
                        @if let Some(snapshot) = self.snapshot() { (bonds::render(snapshot, self.clock)) }
                        @if self.has_domain(&troubles) { (map::render(self, &troubles, layouts)) }
                        (events::render(self))
                    }
                    footer { "isis-xdp " (env!("CARGO_PKG_VERSION")) ". Read-only. Times are UTC." }
                    script { (PreEscaped(SCRIPT)) }
                }
            }
        };
        document.into_string()
    }
}
