//! How grave a thing looks. Each tone has a shape as well as a colour.

use maud::{Markup, html};

use crate::{
    decision::finding::Status,
    model::{port_state::PortState, probe::ProbeState},
    presentation::history::PortCondition,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Tone {
    Good,
    /// Neither verified nor at fault.
    Plain,
    Warning,
    Bad,
}

impl From<Status> for Tone {
    fn from(status: Status) -> Self {
        match status {
            Status::Ok => Self::Good,
            Status::Warning => Self::Warning,
            Status::Critical | Status::Unknown => Self::Bad,
        }
    }
}

impl Tone {
    /// The neighbour's word against a port may rest on a guess, so it is no more than a warning here.
    pub fn of(condition: PortCondition) -> Self {
        match condition {
            PortCondition::State(PortState::Usable) => Self::Good,
            PortCondition::State(PortState::Standby) => Self::Plain,
            PortCondition::State(_) => Self::Bad,
            PortCondition::NotAdvertised | PortCondition::WrongSpeed => Self::Warning,
            PortCondition::Probed(health) => match health.state {
                ProbeState::Up => Self::Good,
                ProbeState::Unknown => Self::Plain,
                ProbeState::Lossy => Self::Warning,
                ProbeState::Down => Self::Bad,
            },
        }
    }

    pub fn class(self) -> &'static str {
        self.into()
    }

    pub fn icon(self) -> Markup {
        let circle = "M8 .5a7.5 7.5 0 1 0 0 15a7.5 7.5 0 0 0 0-15";
        let (shape, mark) = match self {
            Self::Good => (circle, "M4.8 8.3l2.2 2.2 4.2-4.7"),
            Self::Plain => ("M8 4a4 4 0 1 0 0 8a4 4 0 0 0 0-8", "M8 8v.1"),
            Self::Warning => ("M8 .5l8 14.5h-16z", "M8 6v3.5M8 12.4v.1"),
            Self::Bad => ("M5 .5h6l4.5 4.5v6l-4.5 4.5h-6l-4.5-4.5v-6z", "M5.5 5.5l5 5m0-5l-5 5"),
        };
        html! {
            svg class={ "icon " (self.class()) } viewBox="0 0 16 16" aria-hidden="true" {
                path d=(shape) {}
                path.mark d=(mark) {}
            }
        }
    }
}
