//! Authentication: clear text (ISO 10589), HMAC-MD5 (RFC 5304) and HMAC-SHA (RFC 5310).

use std::{fmt, ops::Range};

use hmac::{
    KeyInit, Mac, SimpleHmac,
    digest::{Digest, block_api::BlockSizeUser},
};
use isis_common::{
    counters::Reason,
    layout::lsp::trust,
    wire::pdu::{LSP_CHECKSUM_AT, LSP_LIFETIME_AT, tlv},
};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::{Class, Pdu, PduWriter, pdu::Shape};

/// The longest clear text password that fits its TLV.
pub const MAX_PASSWORD_LEN: usize = 254;
/// RFC 5310's Apad.
const PAD: [u8; 4] = [0x87, 0x8f, 0xe1, 0xf3];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Algorithm {
    Cleartext,
    HmacMd5,
    HmacSha1,
    HmacSha224,
    HmacSha256,
    HmacSha384,
    HmacSha512,
}

impl Algorithm {
    pub fn has_key_id(self) -> bool {
        !matches!(self, Self::Cleartext | Self::HmacMd5)
    }
}

/// Octets that no formatter will print.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub algorithm: Algorithm,
    pub id: u16,
    pub secret: Secret,
    /// The form that signs. Both forms verify.
    pub form: KeyForm,
    /// `None` for both.
    pub level: Option<u8>,
    /// `None` for every class that no other key names.
    pub classes: Option<Vec<Class>>,
}

impl Key {
    /// What the TLV's value starts with.
    fn prefix(&self) -> Vec<u8> {
        match self.algorithm {
            Algorithm::Cleartext => vec![1],
            Algorithm::HmacMd5 => vec![54],
            _ => [&[3][..], &self.id.to_be_bytes()].concat(),
        }
    }

    fn proof_len(&self) -> usize {
        match self.algorithm {
            Algorithm::Cleartext => self.secret.0.len(),
            Algorithm::HmacMd5 => 16,
            Algorithm::HmacSha1 => 20,
            Algorithm::HmacSha224 => 28,
            Algorithm::HmacSha256 => 32,
            Algorithm::HmacSha384 => 48,
            Algorithm::HmacSha512 => 64,
        }
    }

    /// The form that signs comes first. Only a long HMAC-SHA key has two.
    fn forms(&self) -> &'static [KeyForm] {
        if self.algorithm.has_key_id() && self.secret.0.len() > self.proof_len() {
            match self.form {
                KeyForm::Rfc5310 => &[KeyForm::Rfc5310, KeyForm::Plain],
                KeyForm::Plain => &[KeyForm::Plain, KeyForm::Rfc5310],
            }
        } else {
            &[KeyForm::Plain]
        }
    }

    /// What belongs at `field` of the PDU `octets`.
    fn proof(&self, form: KeyForm, octets: &[u8], class: Class, field: Range<usize>) -> Vec<u8> {
        let mut covered = octets.to_vec();
        if class == Class::Lsp {
            covered[LSP_LIFETIME_AT..][..2].fill(0);
            covered[LSP_CHECKSUM_AT..][..2].fill(0);
        }
        let filler = if self.algorithm.has_key_id() { PAD } else { [0; 4] };
        covered[field]
            .iter_mut()
            .zip(filler.iter().cycle())
            .for_each(|(octet, filler)| *octet = *filler);
        let secret = &self.secret.0;
        match self.algorithm {
            Algorithm::Cleartext => secret.clone(),
            Algorithm::HmacMd5 => hmac::<md5::Md5>(form, secret, &covered),
            Algorithm::HmacSha1 => hmac::<sha1::Sha1>(form, secret, &covered),
            Algorithm::HmacSha224 => hmac::<sha2::Sha224>(form, secret, &covered),
            Algorithm::HmacSha256 => hmac::<sha2::Sha256>(form, secret, &covered),
            Algorithm::HmacSha384 => hmac::<sha2::Sha384>(form, secret, &covered),
            Algorithm::HmacSha512 => hmac::<sha2::Sha512>(form, secret, &covered),
        }
    }
}

/// How an HMAC-SHA key that is longer than its digest is used.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum KeyForm {
    /// It is hashed first (RFC 5310 section 3.3).
    #[default]
    Rfc5310,
    /// It goes into the HMAC as it is, as holo has it.
    Plain,
}

fn hmac<D: Digest + BlockSizeUser>(form: KeyForm, secret: &[u8], message: &[u8]) -> Vec<u8> {
    let mac = match form {
        KeyForm::Rfc5310 => SimpleHmac::<D>::new_from_slice(&D::digest(secret)),
        KeyForm::Plain => SimpleHmac::<D>::new_from_slice(secret),
    };
    let mac = mac.expect("HMAC takes a key of any length");
    mac.chain_update(message).finalize().into_bytes().to_vec()
}

/// The configured keys. Any that applies verifies a PDU, and the first signs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys(pub Vec<Key>);

impl Keys {
    fn applying(&self, class: Class, level: Option<u8>) -> impl Iterator<Item = &Key> {
        let at_level = self
            .0
            .iter()
            .filter(move |key| key.level.is_none() || level.is_none() || key.level == level);
        let names_class =
            move |key: &Key| key.classes.as_ref().is_some_and(|classes| classes.contains(&class));
        let named = at_level.clone().any(names_class);
        at_level.filter(move |key| if named { names_class(key) } else { key.classes.is_none() })
    }

    /// The keys for a speaker at one level, whose hellos must not be signed with the other's.
    pub fn at_level(&self, level: u8) -> Self {
        Self(
            self.0
                .iter()
                .filter(|key| key.level.is_none_or(|key_level| key_level == level))
                .cloned()
                .collect(),
        )
    }

    /// Bit 1 or 2 is set if that level's LSPs must be authenticated.
    pub fn keyed_levels(&self) -> u8 {
        (1..=2)
            .filter(|&level| self.trust_at(level) == trust::VERIFIED)
            .map(|level| 1 << level)
            .sum()
    }

    /// How far an LSP of this level is believed once [`Self::verify`] has passed it.
    pub fn trust_at(&self, level: u8) -> u8 {
        if self.applying(Class::Lsp, Some(level)).next().is_some() {
            trust::VERIFIED
        } else {
            trust::HEARD
        }
    }

    /// Whether an SNP that passes is as trustworthy as an LSP that does.
    pub fn guards_snps_like_lsps(&self, level: u8) -> bool {
        self.trust_at(level) != trust::VERIFIED || self.overhead(Class::Snp, level) != 0
    }

    /// How many octets signing adds to a PDU.
    pub fn overhead(&self, class: Class, level: u8) -> usize {
        self.applying(class, Some(level))
            .next()
            .map_or(0, |key| 2 + key.prefix().len() + key.proof_len())
    }

    /// Accepts any PDU to which no key applies.
    pub fn verify(&self, pdu: &Pdu<'_>) -> Result<(), Reason> {
        self.verify_form(pdu).map(drop)
    }

    /// As [`Self::verify`]. Returns the key's form if the PDU verifies only in the form that we do
    /// not sign with.
    pub fn verify_form(&self, pdu: &Pdu<'_>) -> Result<Option<KeyForm>, Reason> {
        let mut keys = self.applying(pdu.class(), pdu.level()).peekable();
        if keys.peek().is_none() {
            return Ok(None);
        }
        let mut end = pdu.shape.header_len;
        let found = pdu
            .tlvs()
            .inspect(|(_, value)| end += 2 + value.len())
            .find(|&(kind, _)| kind == tlv::AUTHENTICATION);
        let (_, value) = found.ok_or(Reason::AuthMissing)?;
        let form_that_verifies = |key: &Key| {
            let proof = value
                .strip_prefix(&key.prefix()[..])
                .filter(|proof| proof.len() == key.proof_len());
            proof.and_then(|proof| {
                key.forms().iter().copied().find(|&form| {
                    key.proof(form, pdu.octets, pdu.class(), end - proof.len()..end)
                        .ct_eq(proof)
                        .into()
                })
            })
        };
        let (key, form) =
            keys.find_map(|key| Some((key, form_that_verifies(key)?))).ok_or(Reason::AuthFailed)?;
        // An HMAC leaves out the lifetime, so anyone can zero it in a true LSP. A password protects
        // nothing, and under one a purge may keep its body (RFC 8918 section 3.2).
        let is_purge = pdu.lsp_header().is_some_and(|header| header.lifetime == 0);
        let must_be_bare = is_purge && key.algorithm != Algorithm::Cleartext;
        if must_be_bare && has_body(pdu) {
            return Err(Reason::PurgeWithBody);
        }
        Ok((form != key.forms()[0]).then_some(form))
    }

    /// Finishes a PDU: an authentication TLV goes first, and padding up to `padded_len` last.
    pub fn sign(&self, mut writer: PduWriter, padded_len: usize) -> Vec<u8> {
        let Shape { class, level, header_len } = writer.shape;
        let signing = self.applying(class, level).next().map(|key| {
            let (prefix, len) = (key.prefix(), key.proof_len());
            let placeholder =
                [&[tlv::AUTHENTICATION, (prefix.len() + len) as u8], &prefix[..], &vec![0; len]]
                    .concat();
            let end = header_len + placeholder.len();
            writer.octets.splice(header_len..header_len, placeholder);
            (key, end - len..end)
        });
        while let Some(len) = padded_len.checked_sub(writer.octets.len() + 2) {
            // A single octet left over could not be filled.
            let len = if len == 256 { 254 } else { len.min(255) };
            writer.list(tlv::PADDING, [&[0; 255][..len]]);
        }
        let mut octets = writer.unsigned();
        if let Some((key, field)) = signing {
            let proof = key.proof(key.forms()[0], &octets, class, field.clone());
            octets[field].copy_from_slice(&proof);
        }
        octets
    }
}

/// RFC 6233: a purge carries only the TLVs registered for purges. With a purge originator TLV, it
/// may also carry types that are newer than we are.
fn has_body(purge: &Pdu<'_>) -> bool {
    let has_originator = purge.values_of(tlv::PURGE_ORIGINATOR).next().is_some();
    purge.tlvs().any(|(kind, _)| match kind {
        tlv::INSTANCE
        | tlv::AUTHENTICATION
        | tlv::PURGE_ORIGINATOR
        | tlv::FINGERPRINT
        | tlv::HOSTNAME => false,
        1..=27 | 128..=150 | 211 | 222 | 223 | 229 | 232..=238 | 240 | 242 | 243 | 251 => true,
        _ => !has_originator,
    })
}
