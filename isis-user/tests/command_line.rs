//! The command line itself. Having a test here also makes `cargo test` build the binary, which the
//! system tests need.

use std::process::Command;

fn run(arguments: &str) -> (i32, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_isis-xdp")).args(arguments.split(' ')).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn a_mistyped_check_is_unknown_and_not_a_disagreement() {
    assert_eq!([run("check --jsno").0, run("show --jsno").0, run("check --help").0], [3, 2, 0]);
}

#[test]
fn show_alone_lists_its_subjects_and_a_mistyped_diagnose_is_unknown() {
    let (code, text) = run("show");
    assert!(
        code == 2 && text.contains("members, bundles, links, paths, lsps, stats, bonds"),
        "{text}"
    );
    assert_eq!([run("diagnose --neighbor r1").0, run("diagnose bond0 --router r1").0], [3, 3]);
}

#[test]
fn options_that_do_not_apply_are_refused() {
    for (arguments, words) in [
        ("show members --dot", "--dot draws links"),
        ("show bonds -r x", "not in a capture"),
        ("show stats --router r1", "does not apply"),
        ("show links --router r1 --from r2", "only to `show paths`"),
    ] {
        let (code, text) = run(arguments);
        assert!(code == 1 && text.contains(words), "{text}");
    }
}
