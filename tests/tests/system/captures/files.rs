//! Compression, the forms of pcap, other formats, and several files.

use std::{fs, process::Command};

use isis_tests::{
    binary,
    daemon::complaint,
    frames::*,
    host::succeed,
    needs,
    pcap::{self, ETHERNET, Format, at_once},
    tunnels::{GRE, gre, ipv4_fragments},
};
use tempfile::TempDir;

use super::{agrees_with_tshark, read, sample};

const COMPRESSORS: [&str; 5] = ["gzip", "zstd", "lz4", "xz", "bzip2"];

fn through(command: &str, input: &[u8]) -> Octets {
    let mut words = command.split(' ');
    let output = pcap::feed(Command::new(words.next().unwrap()).args(words), input);
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn of_routers(routers: impl IntoIterator<Item = u32>) -> Octets {
    pcap::of(&routers.into_iter().map(|router| sample(router).frame()).collect::<Vec<_>>())
}

/// Writes the files, and gives their paths.
fn write(folder: &TempDir, files: &[Octets]) -> Vec<String> {
    let write = |(index, file)| {
        let path = format!("{}/{index}", folder.path().display());
        fs::write(&path, file).unwrap();
        path
    };
    files.iter().enumerate().map(write).collect()
}

fn output(arguments: &str) -> String {
    succeed(Command::new(binary()).args(arguments.split(' ')))
}

#[test]
fn every_compression_is_read_alone_and_joined_to_any_other() {
    needs!("tshark", "zstd", "lz4", "xz", "bzip2");
    for compressor in ["gzip", "zstd", "lz4"] {
        agrees_with_tshark(&through(compressor, &of_routers(1..=3)), 3);
    }
    let commands =
        COMPRESSORS.into_iter().chain(["pzstd", "xz -9", "zstd --long", "lz4 -BD", "cat"]);
    let mut joined = of_routers([100]);
    for (command, router) in commands.zip(1..) {
        let file = through(command, &of_routers([router]));
        assert_eq!(read(&file), (vec![router.into()], String::new()), "{command}");
        joined.extend(file);
    }
    assert_eq!(read(&joined), ((1..=10).chain([100]).collect(), String::new()));
    let legacy = |router| through("lz4 -l", &of_routers([router]));
    let joined = [legacy(1), legacy(2), of_routers([3])].concat();
    assert_eq!(read(&joined), (vec![1, 2, 3], String::new()));
    for command in ["lz4 -l", "gzip"] {
        assert_eq!(read(&through(command, &through("xz", &of_routers([1])))).0, [1]);
    }
}

#[test]
fn a_compressed_file_that_is_cut_off_or_corrupt_gives_what_came_before() {
    needs!("zstd", "lz4", "xz", "bzip2");
    // Several blocks of each, which for lz4 and bzip2 must be asked for.
    let plain = of_routers(1..=6000);
    for command in ["gzip", "zstd", "lz4 -B4", "xz", "bzip2 -1"] {
        let mut file = through(command, &plain);
        let (link_ids, warnings) = read(&file[..file.len() * 3 / 4]);
        assert!(link_ids.len() > 1000 && warnings.contains("cut off"), "{command}: {warnings}");
        let (_, warnings) = read(&file[..file.len() - 8]);
        assert!(warnings.contains("cut off"), "{command}, without its end: {warnings}");
        let checksum_at = file.len() - 3;
        file[checksum_at] ^= 1;
        let (link_ids, warnings) = read(&file);
        assert!(link_ids.len() > 1000 && warnings.contains("damaged"), "{command}: {warnings}");
    }
}

#[test]
fn zeros_after_the_last_frame_are_no_frames() {
    let frames = at_once(&[sample(1).frame()]);
    for file in [pcap::timed(&frames), Format::default().pcapng(1, &frames)] {
        let (link_ids, warnings) = read(&[file, vec![0; 4096]].concat());
        assert!(link_ids == [1] && warnings.contains("the 1 frame before"), "{warnings}");
        assert_eq!(warnings.lines().count(), 1, "{warnings}");
    }
}

#[test]
fn decompression_is_refused_more_memory_than_its_limit() {
    needs!("zstd", "xz");
    let plain = of_routers([1]);
    let four_times = (0..4).fold(plain.clone(), |file, _| through("gzip", &file));
    for (file, expected) in [
        (through("zstd --long=30", &plain), "limit of 128 MiB; if you trust it, use `zstd -dc"),
        (
            through("xz --lzma2=dict=192MiB,mf=hc3", &plain),
            "limit of 128 MiB; if you trust it, use `xz -dc",
        ),
        (four_times, "more than 3 times"),
    ] {
        let (code, _, stderr) = pcap::run("show lsps", &file);
        assert!(code == 1 && stderr.contains(expected), "{expected}: {stderr}");
    }
}

#[test]
fn every_form_of_pcap_is_read_whatever_its_length() {
    needs!("tshark", "editcap");
    for form in ["nokiapcap", "modpcap", "rh6_1pcap", "suse6_3pcap"] {
        let convert =
            |routers| through(&format!("editcap -F {form} - -"), &of_routers(1..=routers));
        let (short, long) = (convert(1), convert(9));
        agrees_with_tshark(&long, 9);
        assert_eq!(read(&short), (vec![1], String::new()), "{form}");
        let joined = [short, of_routers([10]), long].concat();
        assert_eq!(read(&joined), ((1..=10).collect(), String::new()), "{form}");
    }
}

#[test]
fn a_time_offset_is_read_in_the_byte_order_of_its_file() {
    needs!("tshark");
    for big_endian in [false, true] {
        let format = Format { big_endian, nanoseconds: false };
        let capture = format.pcapng_with_offset(1, 1_600_000_000, &[(5.0, sample(1).frame())]);
        let theirs = pcap::tshark(&["-T", "fields", "-e", "frame.time_epoch"], &capture);
        assert_eq!(theirs.trim(), "1700000005.000000000");
        let (_, events, _) = pcap::run("watch", &capture);
        assert!(events.starts_with("2023-11-14T22:13:25.000000Z"), "{events}");
    }
}

#[test]
fn another_format_is_named_with_a_command_that_converts_it() {
    needs!("tshark", "editcap", "text2pcap");
    let (folder, plain) = (TempDir::new().unwrap(), of_routers([1]));
    let path = &write(&folder, std::slice::from_ref(&plain))[0];
    let saved_as = |format: &str| {
        succeed(Command::new("editcap").args(["-F", format, path, &format!("{path}.other")]));
        fs::read(format!("{path}.other")).unwrap()
    };
    let mut erf = vec![0, 0, 0, 0, 0, 0xf1, 0x53, 0x65, 2, 4, 0, 96, 0, 0, 0, 78, 0, 0];
    erf.extend(sample(1).frame());
    erf.resize(96, 0);
    for (file, name) in [
        (saved_as("snoop"), "Sun snoop"),
        (saved_as("netmon2"), "Microsoft Network Monitor"),
        (saved_as("k12text"), "K12 text"),
        (erf, "Endace ERF"),
        (saved_as("ngwsniffer_2_0"), "Sniffer"),
        (through("gzip", &saved_as("nettl")), "HP-UX nettl"),
        (through(&format!("tar -cz {path}"), &[]), "tar"),
        (through("base64", &plain), "base64"),
        (pcap::tshark(&["-x"], &plain).into(), "hex dump"),
    ] {
        fs::write(path.clone() + ".in", file).unwrap();
        let error =
            complaint(Command::new(binary()).args(["show", "lsps", "-r", &format!("{path}.in")]));
        assert!(error.contains(name), "{name}: {error}");
        let command = error.split('`').nth(1).unwrap().replace("FILE", "0.in");
        let command = command.replace("NEW.pcapng", "new").replace("NEW.pcap", "new");
        succeed(Command::new("sh").args(["-c", &command]).current_dir(&folder));
        assert_eq!(read(&fs::read(folder.path().join("new")).unwrap()).0, [1], "{command}");
    }
    let redirected: Octets =
        [0xff, 0xfe].into_iter().chain(plain.iter().flat_map(|&it| [it, 0])).collect();
    assert!(pcap::run("show lsps", &redirected).2.contains("copied as text"));
}

#[test]
fn several_files_are_one_capture_in_any_order_and_joined_or_not() {
    needs!("mergecap", "tshark");
    // Read one after the other, in either order, they would give other events and other members.
    let version = |sequence| lsp(1, sequence, &[members(&[sequence])]).frame();
    let split = ipv4_fragments(1, GRE, &gre(0, 0x6558, &[], &sample(7).frame()), 48);
    let files = [
        pcap::timed(&[(0.0, version(1)), (200.0, version(3)), (400.0, split[0].clone())]),
        Format { big_endian: true, nanoseconds: true }.pcapng(
            1,
            &[
                (100.0, version(2)),
                (300.0, lsp(1, 3, &[]).lifetime(0).frame()),
                (400.0, split[1].clone()),
            ],
        ),
    ];
    let folder = TempDir::new().unwrap();
    let paths = write(
        &folder,
        &[files[0].clone(), files[1].clone(), files.concat(), [&files[1][..], &files[0]].concat()],
    );
    let [a, b, a_then_b, b_then_a] = &paths[..] else { unreachable!() };
    let merged = format!("{a}.merged");
    succeed(Command::new("mergecap").args(["-w", &merged, a, b]));
    for command in ["watch", "show members"] {
        let expected = output(&format!("{command} -r {merged}"));
        assert_eq!(expected.lines().count(), if command == "watch" { 7 } else { 2 }, "{expected}");
        for inputs in
            [&format!("{a} {b}"), &format!("{b} {a}"), &format!("{b} -r {a}"), a_then_b, b_then_a]
        {
            assert_eq!(output(&format!("{command} -r {inputs}")), expected, "{inputs}");
        }
    }
    assert_eq!(output(&format!("show -r {a} lsps")), output(&format!("show lsps -r {a}")));
}

#[test]
fn long_files_that_are_joined_in_the_wrong_order_are_sorted() {
    let hour = |hour: u32| {
        let lsp = |step: u32| {
            (f64::from(hour * 3600 + step * 3), typical(hour * 2000 + step, 1, 1).frame())
        };
        pcap::timed(&(0..1200).map(lsp).collect::<Vec<_>>())
    };
    let folder = TempDir::new().unwrap();
    let paths = write(&folder, &[[hour(1), hour(2)].concat(), [hour(2), hour(1)].concat()]);
    let [right, wrong] = [0, 1].map(|index| output(&format!("show lsps -r {}", paths[index])));
    assert!(right.lines().count() > 400 && right == wrong);
}

#[test]
fn among_several_files_each_fault_names_its_own() {
    let folder = TempDir::new().unwrap();
    let whole =
        Format::default().pcap(ETHERNET, 65535, &at_once(&[sample(1).frame(), sample(2).frame()]));
    let paths =
        write(&folder, &[whole[..whole.len() - 9].to_vec(), Vec::new(), b"notes\n".to_vec()]);
    let (code, stdout, stderr) =
        pcap::run(&format!("show lsps -r {} {}", paths[0], paths[1]), &of_routers([3]));
    assert_eq!((code, stdout.lines().count()), (0, 3), "{stderr}");
    assert!(stderr.contains("/0 is cut off") && stderr.contains("/1 is empty"), "{stderr}");
    let (code, _, stderr) = pcap::run(&format!("show lsps -r {}", paths[2]), &whole);
    assert!(code == 1 && stderr.contains("/2: not a pcap or pcapng file"), "{stderr}");
    assert!(pcap::run("show lsps -r -", &whole).2.contains("only once"));
}

#[test]
fn rotated_files_are_not_all_open_at_once() {
    let files: Vec<Octets> =
        (1..=100).map(|router| pcap::timed(&[(router.into(), sample(router).frame())])).collect();
    let folder = TempDir::new().unwrap();
    write(&folder, &files);
    let script = format!("ulimit -n 20; {} show members -r *", binary().display());
    assert_eq!(
        succeed(Command::new("sh").args(["-c", &script]).current_dir(&folder)).lines().count(),
        101
    );
}
