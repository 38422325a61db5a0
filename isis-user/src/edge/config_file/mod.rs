//! Reading the configuration. An error gives the line's number but never its text, which may hold a
//! secret.

mod hint;
mod text;

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use encoding_rs::Encoding;
use toml::de::{DeTable, DeValue};

use crate::{model::config::Config, protocol::auth::Secret};

const MAX_FILE_LEN: u64 = 1 << 20;
const MAX_SECRET_FILE_LEN: u64 = 4096;

/// The defaults, if there is no path.
pub fn load(path: Option<&Path>) -> Result<Config> {
    let Some(path) = path else { return Ok(Config::default()) };
    let octets = text::read_limited(path, MAX_FILE_LEN)?;
    let folder = path.parent().unwrap_or(Path::new(""));
    text::decode(&octets)
        .and_then(|text| parse(&text, folder))
        .with_context(|| path.display().to_string())
}

/// Relative paths are taken from `folder`.
pub fn parse(text: &str, folder: &Path) -> Result<Config> {
    let at = |offset: usize, cause: &str| anyhow!("line {}: {cause}", text::line_of(text, offset));
    let mut config: Config = toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        at(offset, &hint::explain(text, offset, error.message()))
    })?;
    config
        .validate(folder, read_secret)
        .map_err(|fault| at(offset_of(text, &fault.path), &fault.cause))?;
    Ok(config)
}

/// The file's bytes, without what an editor adds: a byte-order mark and final line ends.
fn read_secret(path: &Path) -> Result<Secret> {
    let mut octets = text::read_limited(path, MAX_SECRET_FILE_LEN)?;
    if Encoding::for_bom(&octets).is_some() {
        octets = text::decode(&octets)?.into();
    }
    while octets.pop_if(|last| b"\r\n".contains(last)).is_some() {}
    Ok(Secret(octets))
}

/// The offset of the value at a dotted path. If the value is missing, the offset of the table that
/// should have it.
fn offset_of(text: &str, path: &str) -> usize {
    let Ok(root) = DeTable::parse(text) else { return 0 };
    let root = DeValue::Table(root.into_inner());
    let (mut value, mut offset) = (&root, 0);
    for step in path.split('.') {
        let Some(next) =
            step.parse::<usize>().map_or_else(|_| value.get(step), |index| value.get(index))
        else {
            break;
        };
        (value, offset) = (next.get_ref(), next.span().start);
    }
    offset
}
