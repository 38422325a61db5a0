//! The one way in for hellos and SNPs: nothing is read from them before they are authenticated.

use isis_common::{counters::Reason, layout::lsp::Lsp};

use super::{Class, Pdu, auth::Keys, hello::Hello, snp::Snp};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    Hello(Hello),
    Snp(Snp),
}

impl Control {
    pub fn read(octets: &[u8], keys: &Keys) -> Result<Self, Reason> {
        let pdu = Pdu::parse(octets)?;
        keys.verify(&pdu).and_then(|()| Self::parse(&pdu))
    }

    /// For a PDU that has been authenticated.
    pub fn parse(pdu: &Pdu<'_>) -> Result<Self, Reason> {
        match pdu.class() {
            Class::Hello => Hello::parse(pdu).map(Self::Hello),
            Class::Snp | Class::Lsp => Snp::parse(pdu).map(Self::Snp),
        }
    }
}

/// As much as can be told of who sent a PDU that was refused.
pub fn offender(octets: &[u8], received_ns: u64) -> Lsp {
    let (key, sequence) = Pdu::parse(octets).map(|pdu| pdu.identity()).unwrap_or_default();
    Lsp { key, sequence, received_ns, ..Lsp::default() }
}
