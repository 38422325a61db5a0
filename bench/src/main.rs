//! `cargo xtask bench`. Each figure is measured several times, beside what it is compared with,
//! and each run checks that the results were right. docs/performance.md explains the method.

mod captures;
mod changes;
mod flood;
mod floors;
mod idle;
mod measure;
mod mirror;
mod page;
mod paths;
mod probes;
mod programs;
mod reflector;
mod scale;
mod speaker;
mod steering;
mod trunks;

const PARTS: &[(&str, fn())] = &[
    ("programs", programs::run),
    ("captures", captures::run),
    ("flood", flood::run),
    ("changes", changes::run),
    ("mirror", mirror::run),
    ("scale", scale::run),
    ("page", page::run),
    ("paths", paths::run),
    ("idle", idle::run),
    ("speaker", speaker::run),
    ("steering", steering::run),
    ("probes", probes::run),
    ("trunks", trunks::run),
    ("reflector", reflector::run),
];

fn main() -> Result<(), String> {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    if let Some(unknown) = wanted.iter().find(|wanted| PARTS.iter().all(|(name, _)| name != wanted))
    {
        return Err(format!(
            "there is no part {unknown}; choose from {}",
            Vec::from_iter(PARTS.iter().map(|&(name, _)| name)).join(", ")
        ));
    }
    measure::pin(0, measure::SENDER_CPU);
    println!("{:<58} {:>32}  target", "", "median (least to most)");
    for (name, run) in PARTS
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        println!("\n{name}");
        run();
    }
    Ok(())
}
