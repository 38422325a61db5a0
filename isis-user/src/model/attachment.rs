//! Where the kernel program runs on each port.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Native,
    Generic,
    Tc,
}

impl Hook {
    pub const ALL: [Self; 3] = [Self::Native, Self::Generic, Self::Tc];

    pub fn name(self) -> &'static str {
        ["native", "generic", "tc"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub ifindex: u32,
    pub name: String,
    /// `None` if the program could not be attached.
    pub hook: Option<Hook>,
    /// Why it is this hook, or none.
    pub reason: String,
}
