//! Configuration files as people save them.

use std::{fs, process::Command};

use isis_tests::{
    binary,
    daemon::{complaint, link_ids},
    frames::*,
    host::succeed,
    pcap, workspace,
};
use tempfile::TempDir;

fn check(folder: &TempDir, contents: impl AsRef<[u8]>) -> Command {
    fs::write(folder.path().join("config.toml"), contents).unwrap();
    let mut command = Command::new(binary());
    command.args(["run", "--check-config", "-c"]).arg(folder.path().join("config.toml"));
    command
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Octets {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn every_usual_way_of_saving_the_example_means_the_same() {
    let (folder, example) = (
        TempDir::new().unwrap(),
        fs::read_to_string(workspace().join("packaging/config.example.toml")).unwrap(),
    );
    let expected = succeed(&mut check(&folder, &example));
    assert!(
        expected.contains("system id: 0000.0000.00aa")
            && expected.contains("speaker: 0000.0000.00aa in area 490001")
            && !expected.contains("change me"),
        "{expected}"
    );
    let marked = format!("\u{feff}{}", example.replace('\n', "\r\n"));
    let spelt = |id: &str| {
        example.replace("\"0000.0000.00aa\"", id).replace("00aa.00", "00AA.00").into_bytes()
    };
    let variants = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&example, u16::to_le_bytes),
        marked.into_bytes(),
        spelt("'0000.0000.00AA'"),
        spelt("'00:00:00:00:00:aa'"),
        spelt("'00-00-00-00-00-AA'"),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(succeed(&mut check(&folder, variant)), expected, "variant {index}");
    }
    succeed(&mut check(&folder, fs::read(workspace().join("packaging/config.toml")).unwrap()));
}

#[test]
fn a_secret_file_may_end_in_a_newline() {
    let folder = TempDir::new().unwrap();
    check(&folder, "key = [{ algorithm = 'hmac-md5', secret_file = 'key' }]");
    let capture = pcap::of(&[lsp(1, 1, &[members(&[1])]).signed(Auth::Md5("two words ")).frame()]);
    for secret in [
        b"two words ".to_vec(),
        b"two words \n".to_vec(),
        "\u{feff}two words \r\n".into(),
        utf16("\u{feff}two words \r\n", u16::to_le_bytes),
    ] {
        fs::write(folder.path().join("key"), &secret).unwrap();
        assert_eq!(
            link_ids(&pcap::show(
                &format!("members -c {}/config.toml", folder.path().display()),
                &capture
            )),
            [1],
            "{secret:?}"
        );
    }
}

#[test]
fn each_error_names_its_line_and_cause_and_no_secret() {
    let folder = TempDir::new().unwrap();
    let steering = |labels: &str| {
        format!(
            "speaker = {{ interface = 'a', net = '49.0001.0000.0000.00aa.00' }}\nbundle = [{{ name = 'l', members = ['a', 'b'], advertise = true }}]\n[steering]\nfrom = ['c']\nlabels = {labels}"
        )
    };
    let cases: [(Octets, &str); 24] = [
        ("\n\ninterface = ['eth0']".into(), "line 3: unknown field `interface`"),
        ("[[bundle]]\nname = 'a'\nneighbour = 'x'".into(), "line 3: unknown field `neighbour`"),
        ("[[bundle]]\nname = 'a'\nlisten = ':1'".into(), "must come before the first [table]"),
        ("\nsystem_id = '0000.0000.0aa'".into(), "line 2: expected a system id of 12 hex digits"),
        ("settle = 10".into(), "line 1: invalid type: integer `10`, expected a duration"),
        ("settle = 10".into(), "for example settle = \"10s\""),
        ("save_interval = 1m".into(), "for example save_interval = \"10s\""),
        ("speaker = { interface = 'a', hello_interval = '3' }".into(), "for example hello_interval = \"10s\""),
        ("\nsettle\u{a0}= '10s'".into(), "column 7 has a no-break space (U+00A0)"),
        ("[[key]]\nsecret =\u{a0}'hush'".into(), "column 9 has a no-break space"),
        ("mode = \u{201c}tc\u{201d}".into(), "column 8 has a curly quote"),
        ("[speaker]\ninterface = 'a'\nnet = '49.0001.1921.6800.1000'".into(), "lacks the final .00"),
        ("[speaker]\ninterface = 'a'\nnet = '0000.0000.00aa'".into(), "line 3: expected an area, a system id and 00"),
        ("[speaker]\ninterface = 'a'\nnet = '49.0000.0000.00aa.00'\nlevel = 3".into(), "line 4: `level` is 1 or 2"),
        ("[[bundle]]\nname = 'a'\n[[bundle]]\nname = 'b'\n\nattributes = { te_metric = 16777216 }".into(), "line 6: te_metric does not fit its 24 bits"),
        ("[[key]]\nalgorithm = 'hmac-md5'\nsecret = hush".into(), "line 3: "),
        ("[[key]]\nalgorithm = 'hmac-md5'\nsecret = 31337".into(), "line 3: a secret is a string"),
        ("\n[[key]]\nalgorithm = 'hmac-sha256'\nsecret = 'hush'".into(), "line 2: an hmac-sha key needs the `id`"),
        ("[[key]]\nalgorithm = 'hmac-md5'\nsecret_file = '/dev/zero'".into(), "line 1: /dev/zero is larger than the limit of 4096 bytes"),
        (steering("[15000, 15002]").into(), "line 5: the label range is exhausted"),
        (steering("[3, 15002]").into(), "line 5: `labels` is [first, last], from 16"),
        ("[capacity]\nlsps = 0".into(), "line 2: a capacity is from 1"),
        (b"settle = '1s'\n# caf\xe9\n".to_vec(), "line 2: not valid UTF-8 text; save the file as UTF-8"),
        (vec![b'#'; (1 << 20) + 1], "larger than the limit of 1048576 bytes"),
    ];
    for (contents, expected) in cases {
        let error = complaint(&mut check(&folder, contents));
        assert!(
            error.contains(expected) && !error.contains("hush") && !error.contains("31337"),
            "{expected}: {error}"
        );
    }
    let typo = complaint(&mut check(&folder, "[[bundle]]\nname = 'a'\nneighbour = 'x'"));
    assert!(!typo.contains("[table]"), "{typo}");
}
