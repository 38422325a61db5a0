//! `isis-xdp diagnose`: probe once, report, and exit as `check` does.

mod embedded;
mod local;
mod remote;

use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{
    args::{Cli, DiagnoseArgs},
    client::Client,
    report_check,
};
use crate::{
    decision::{finding::Status, paths::PathQuery},
    presentation::check::Check,
};

pub fn diagnose(cli: &Cli, args: &DiagnoseArgs) -> ExitCode {
    let outcome = match args.router.clone() {
        Some(router) => {
            let neighbor = args.neighbor.clone();
            let query = PathQuery {
                router,
                neighbor,
                from: args.path.from.clone(),
                level: None,
                family: args.path.family,
            };
            remote::run(&Client::new(cli), &query, args.json)
        }
        None => local::run(&Client::new(cli), args),
    };
    match outcome {
        Ok(status) => ExitCode::from(status as u8),
        Err(error) => report_check(&unknown(format!("{error:#}")), args.json),
    }
}

fn unknown(cause: String) -> Check {
    Check { status: Status::Unknown, findings: vec![cause], details: Vec::new() }
}

/// The bar is drawn only if standard error is a terminal, and is wiped when it is dropped.
fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {elapsed}");
    ProgressBar::new(length)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}
