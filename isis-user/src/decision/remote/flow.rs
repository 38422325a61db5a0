//! The different ways in which a ping can travel along one path.

use std::net::IpAddr;

use super::Ping;
use crate::decision::paths::Hop;

/// RFC 3032's labels that a router only pops. RFC 4182 allows them anywhere in a stack.
const IPV4_EXPLICIT_NULL: u32 = 0;
const IPV6_EXPLICIT_NULL: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReturnPath {
    /// The last router answers the ping, and IP routing brings the answer back.
    Routed,
    /// More labels take the ping back to the first router, which answers it.
    Labelled,
}

/// Flows differ in all that a router may hash on, and in the members that they take on the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub number: usize,
    pub return_path: ReturnPath,
}

impl Flow {
    /// The ping over the last of `hops`. `None` if an address or a label for it is not known.
    pub fn ping(self, hops: &[Hop]) -> Option<Ping> {
        let (first, rest) = hops.split_first()?;
        // Odd flows have extra labels, so that a hash on labels alone also varies. Even flows have
        // none, in case a router drops such a stack. Both kinds get each choice.
        let (choice, null_labels) = (self.number / 2, self.number % 2 * self.number.div_ceil(2));
        let choose = |labels: &[u32]| labels.get(choice.checked_rem(labels.len())?).copied();
        let mut labels: Vec<u32> =
            rest.iter().map(|hop| choose(&hop.labels_to)).collect::<Option<_>>()?;
        let responder = match self.return_path {
            ReturnPath::Routed => rest.last().unwrap_or(first),
            ReturnPath::Labelled => {
                for hop in rest.iter().rev() {
                    labels.push(choose(&hop.labels_back)?);
                }
                first
            }
        };
        let destination = responder.addresses[choice.checked_rem(responder.addresses.len())?];
        let null = match destination {
            IpAddr::V4(_) => IPV4_EXPLICIT_NULL,
            IpAddr::V6(_) => IPV6_EXPLICIT_NULL,
        };
        if !rest.is_empty() {
            labels.extend(std::iter::repeat_n(null, null_labels));
        }
        Some(Ping { labels, destination, flow: self.number as u16 })
    }
}
