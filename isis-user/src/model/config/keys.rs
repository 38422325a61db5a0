//! The `[[key]]` tables. No error here may quote a secret.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Deserializer, de::Error};

use crate::protocol::{
    Class,
    auth::{Algorithm, Key, KeyForm, MAX_PASSWORD_LEN, Secret},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyTable {
    algorithm: Algorithm,
    id: Option<u16>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    key_form: Option<KeyForm>,
    level: Option<u8>,
    pdus: Option<Vec<Class>>,
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)
            .map(|text| Self(text.into()))
            .map_err(|_| D::Error::custom("a secret is a string; put it in quotes"))
    }
}

impl KeyTable {
    pub fn resolve(&self, read_secret: impl Fn(&Path) -> Result<Secret>) -> Result<Key> {
        let secret = match (&self.secret, &self.secret_file) {
            (Some(secret), None) => secret.clone(),
            (None, Some(file)) => read_secret(file)?,
            _ => bail!("give a key either `secret` or `secret_file`"),
        };
        ensure!(!secret.0.is_empty(), "the key's secret is empty");
        ensure!(
            self.algorithm != Algorithm::Cleartext || secret.0.len() <= MAX_PASSWORD_LEN,
            "a clear text password has at most {MAX_PASSWORD_LEN} bytes"
        );
        ensure!(
            self.id.is_some() || !self.algorithm.has_key_id(),
            "an hmac-sha key needs the `id` that the routers use for it"
        );
        ensure!(
            self.level.is_none_or(|level| matches!(level, 1 | 2)),
            "`level` is 1 or 2; leave it out for both"
        );
        ensure!(
            self.pdus.as_ref().is_none_or(|pdus| !pdus.is_empty()),
            "`pdus` is empty; leave it out, or list some of hello, lsp and snp"
        );
        ensure!(
            self.key_form.is_none() || self.algorithm.has_key_id(),
            "`key_form` applies only to hmac-sha keys; leave it out"
        );
        Ok(Key {
            algorithm: self.algorithm,
            id: self.id.unwrap_or(0),
            secret,
            form: self.key_form.unwrap_or_default(),
            level: self.level,
            classes: self.pdus.clone(),
        })
    }
}
