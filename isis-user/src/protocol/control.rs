//! The one way in for hellos and SNPs: nothing is read from them before they are authenticated.

use isis_common::{counters::Reason, layout::lsp::Lsp};

use super::{Class, Pdu, auth::Keys, hello::Hello, snp::Snp};
use crate::clock::Nanos;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    Hello(Hello),
    Snp(Snp),
}

impl Control {
    pub fn read(octets: &[u8], keys: &Keys) -> Result<Self, Reason> {
        let pdu = Pdu::parse(octets)?;
        keys.verify(&pdu)?;
        match pdu.class() {
            Class::Hello => Hello::parse(&pdu).map(Self::Hello),
            Class::Snp | Class::Lsp => Snp::parse(&pdu).map(Self::Snp),
        }
    }
}

/// As much as can be told of who sent a PDU that was refused.
pub fn offender(octets: &[u8], received_ns: Nanos) -> Lsp {
    let (key, sequence) = Pdu::parse(octets).map(|pdu| pdu.identity()).unwrap_or_default();
    Lsp { key, sequence, received_ns, ..Lsp::default() }
}
