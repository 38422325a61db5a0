//! Words about the database, and the ways by which it is fed and kept.

use crate::{
    decision::finding::database::DatabaseCondition,
    presentation::text::{count, join},
    protocol::Class,
};

pub fn sentence(subject: &str, condition: &DatabaseCondition) -> String {
    use DatabaseCondition::*;
    match condition {
        DatabaseIncomplete { missing, outdated } => format!(
            "the database is incomplete: {} missing, {outdated} out of date",
            count((*missing).into(), "LSP")
        ),
        MapNearlyFull { entries, capacity } => format!(
            "the {subject} map holds {entries} of {capacity} entries; raise capacity.{subject}"
        ),
        LspsTruncated { lsps } => format!(
            "{} did not fit the maps whole; raise the [capacity]",
            count(*lsps, "LSP")
        ),
        LspsDropped {} => "LSPs were lost from the full queue for authentication; the database may be out of date until CSNPs or refreshes show otherwise".to_owned(),
        OverBudget {} => "LSPs changed faster than the kernel program's budget allows, and some were skipped; `show stats` names their senders, and the database may be out of date until CSNPs or refreshes show otherwise".to_owned(),
        HellosDropped {} => "hellos or CSNPs were lost from their full queue; look for a flood of them, or an overloaded host".to_owned(),
        RingBacklog { seconds } => format!(
            "the daemon has been behind the kernel program for {seconds} s; look for a flood, or an overloaded host"
        ),
        CommandFailed { cause } => {
            format!("the kernel program could not be run: {cause}; check the host's free memory")
        }
        AuthenticationFailing { class, pdus, unsigned, senders } => {
            let noun = match class {
                Class::Hello => "hello",
                Class::Lsp => "LSP",
                Class::Snp => "CSNP",
            };
            let (fault, remedy) = if *unsigned {
                ("were not signed", "have the routers sign them, or give the key `pdus` without that kind")
            } else {
                ("failed authentication", "compare the keys with the routers', or look for forgeries")
            };
            format!("{} of {} {fault}; {remedy}", count(*pdus, noun), join(senders.iter()))
        }
        StateNotSaved { cause } => format!(
            "cannot save the database in the state folder {subject}: {cause}; check its permissions and free space"
        ),
        StateSaveStuck { seconds } => format!(
            "saving the database in the state folder {subject} has taken {seconds} s so far; check its disk"
        ),
        StateDamaged { cause, set_aside_as } => format!(
            "the state in {subject} is damaged ({cause}); it was set aside as {set_aside_as}, and nothing was restored"
        ),
    }
}
