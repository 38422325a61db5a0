//! The query string of `/v1/paths`.

use crate::{decision::paths::PathQuery, model::router_query::RouterQuery};

pub fn write(query: &PathQuery) -> String {
    let name = |router: Option<&RouterQuery>| router.map(|router| router.text.clone());
    let pairs = [
        ("router", name(Some(&query.router))),
        ("neighbor", name(query.neighbor.as_ref())),
        ("from", name(query.from.as_ref())),
        ("level", query.level.map(|level| level.to_string())),
        ("family", query.family.map(|family| <&str>::from(family).to_owned())),
    ];
    let given = pairs.into_iter().filter_map(|(key, value)| Some((key, value?)));
    format!(
        "/v1/paths?{}",
        form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish()
    )
}

pub fn parse(text: &str) -> Result<PathQuery, String> {
    let value = |wanted: &str| {
        let mut pairs = form_urlencoded::parse(text.as_bytes());
        pairs.find(|(key, _)| key == wanted).map(|(_, value)| value)
    };
    let router = |key| {
        value(key)
            .map(|name| name.parse::<RouterQuery>().map_err(|error| error.to_string()))
            .transpose()
    };
    let level = |text: &str| text.parse().ok().filter(|level| matches!(level, 1 | 2));
    Ok(PathQuery {
        router: router("router")?
            .ok_or("name the bundle, as in /v1/paths?router=core1&neighbor=core2")?,
        neighbor: router("neighbor")?,
        from: router("from")?,
        level: value("level").map(|text| level(&text).ok_or("`level` is 1 or 2")).transpose()?,
        family: value("family")
            .map(|text| text.parse().map_err(|_| "`family` is ipv4 or ipv6"))
            .transpose()?,
    })
}
