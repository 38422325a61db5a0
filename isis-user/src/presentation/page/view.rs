//! What the reader has chosen to look at, which is all in the URL.

use isis_common::{ids::NodeId, layout::lsp::DatabaseId};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct View {
    /// As it was typed.
    pub router: Option<String>,
    /// The lower id first.
    pub link: Option<[NodeId; 2]>,
    pub database: Option<DatabaseId>,
    /// Each number has a layout of its own, so that rearranging moves nobody else's map.
    pub arrangement: u8,
    /// For a file: it holds every link's members, and asks the daemon nothing.
    pub is_saved: bool,
}

/// `2`, or `2-7-0` with an instance and topology.
pub fn database_key(DatabaseId { level, instance, topology }: DatabaseId) -> String {
    if instance == 0 { level.to_string() } else { format!("{level}-{instance}-{topology}") }
}

fn parse_database(text: &str) -> Option<DatabaseId> {
    let mut parts = text.split('-').chain(["0"; 2]).map(|part| part.parse::<u16>().ok());
    let (level, instance, topology) = (parts.next()??.into(), parts.next()??, parts.next()??);
    Some(DatabaseId { level, instance, topology })
}

fn parse_link(text: &str) -> Option<[NodeId; 2]> {
    let (a, b) = text.split_once('-')?;
    let (a, b): (NodeId, NodeId) = (a.parse().ok()?, b.parse().ok()?);
    Some([a.min(b), a.max(b)])
}

impl View {
    /// What is not understood is left at its default, so that a mangled URL still shows the host.
    pub fn parse(query: &str) -> Self {
        let mut view = Self::default();
        for (key, value) in form_urlencoded::parse(query.as_bytes()) {
            match &*key {
                "router" => view.router = Some(value.trim().to_owned()).filter(|it| !it.is_empty()),
                "link" => view.link = parse_link(&value),
                "level" => view.database = parse_database(&value),
                "arrangement" => view.arrangement = value.parse().unwrap_or_default(),
                "saved" => view.is_saved = true,
                _ => {}
            }
        }
        view
    }

    /// Relative, so that it works behind a proxy.
    pub fn href(&self) -> String {
        let pairs = [
            ("level", self.database.map(database_key)),
            ("router", self.router.clone()),
            ("link", self.link.map(|[a, b]| format!("{a}-{b}"))),
            ("arrangement", (self.arrangement != 0).then(|| self.arrangement.to_string())),
            ("saved", self.is_saved.then(|| "1".to_owned())),
        ];
        let given = pairs.into_iter().filter_map(|(key, value)| Some((key, value?)));
        format!("?{}", form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish())
    }

    /// The same map, around a node and perhaps with the link to one of its neighbours open.
    pub fn at(&self, database: DatabaseId, node: NodeId, neighbor: Option<NodeId>) -> Self {
        Self {
            router: Some(node.to_string()),
            link: neighbor.map(|neighbor| [node.min(neighbor), node.max(neighbor)]),
            database: Some(database),
            ..*self
        }
    }
}

#[cfg(test)]
#[test]
fn a_view_survives_its_url() {
    let query =
        "level=2-7-0&router=a%26b+%3Cc%3E&link=0000.0000.0001.00-0000.0000.0002.05&arrangement=3";
    let view = View::parse(query);
    assert_eq!(view.router.as_deref(), Some("a&b <c>"));
    assert_eq!(view.href(), format!("?{query}"));
    assert_eq!(View::parse("level=x&link=-&arrangement=999&router=+&%ff"), View::default());
}
