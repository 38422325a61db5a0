//! ICMP for IPv4 (RFC 792) and IPv6 (RFC 4443, RFC 4861), and ARP (RFC 826).

pub const TYPE_ARP: u16 = 0x0806;
pub const HEADER_LEN: usize = 8;

pub mod v4 {
    pub const PROTOCOL: u8 = 1;
    pub const ECHO_REPLY: u8 = 0;
    pub const REDIRECT: u8 = 5;
    pub const ECHO_REQUEST: u8 = 8;
}

pub mod v6 {
    pub const PROTOCOL: u8 = 58;
    pub const ECHO_REQUEST: u8 = 128;
    pub const ECHO_REPLY: u8 = 129;
    pub const NEIGHBOR_SOLICITATION: u8 = 135;
    pub const NEIGHBOR_ADVERTISEMENT: u8 = 136;
    pub const REDIRECT: u8 = 137;
}
