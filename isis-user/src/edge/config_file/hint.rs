//! Advice for the mistakes that a parser's message does not explain.

use crate::model::config::Config;

/// What web pages, chat and word processors put in place of what was typed.
fn lookalike(c: char) -> Option<&'static str> {
    match c {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some("a no-break space"),
        '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => Some("an invisible character"),
        '\u{2018}'..='\u{201f}' => Some("a curly quote"),
        '\u{2010}'..='\u{2015}' => Some("a typographic dash"),
        _ if c.is_whitespace() && !c.is_ascii() => Some("an unusual space"),
        _ => None,
    }
}

fn unknown_key(message: &str) -> Option<&str> {
    message.strip_prefix("unknown field `")?.split('`').next()
}

/// Asks the parser whether it accepts `key` outside any table, so that no second list of keys is needed.
fn is_top_level(key: &str) -> bool {
    let table = toml::Table::from_iter([(key.to_owned(), false.into())]);
    table.try_into::<Config>().err().is_none_or(|error| unknown_key(error.message()).is_none())
}

/// The parser's message about what is at `offset`, with an example where one helps.
pub fn explain(text: &str, offset: usize, message: &str) -> String {
    let (before, after) = text.split_at_checked(offset).unwrap_or((text, ""));
    // A key that is added at the end of the file lands in the last table.
    if unknown_key(message).is_some_and(is_top_level) {
        return format!("{message}; a key for the whole daemon must come before the first [table]");
    }
    let before = before.rsplit('\n').next().unwrap_or_default();
    let after = after.split(['\n', '#']).next().unwrap_or_default();
    let mut line = before.chars().chain(after.chars()).zip(1..);
    if let Some((what, c, column)) = line.find_map(|(c, column)| Some((lookalike(c)?, c, column))) {
        return format!(
            "{}; column {column} has {what} (U+{:04X}), as pasted text often does; retype the line with plain spaces and quotes, for example settle = \"10s\"",
            message.trim_end(),
            u32::from(c)
        );
    }
    let key = before.trim_end_matches([' ', '\t', '=']).rsplit([' ', '\t', '{', ',', '.']).next();
    // `10s` without quotes is no TOML at all, so the parser cannot say what it expected.
    let value = after.split([' ', ',', '}']).next().unwrap_or_default();
    let is_bare = value.ends_with(char::is_alphabetic) && humantime::parse_duration(value).is_ok();
    let is_duration =
        |key: &&str| (is_bare || message.contains("expected a duration")) && *key != "secret";
    match key.filter(is_duration) {
        Some(key) => format!("{message}; give a unit, in quotes, for example {key} = \"10s\""),
        None => message.to_owned(),
    }
}
