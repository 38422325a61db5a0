//! The image with the DaemonSet's privileges: they are enough, and each of them is needed.

use std::{fs, process::Command};

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, rows},
    frames::*,
    host::succeed,
    until,
    wire::Wire,
};
use serde_json::{Value, json};

use super::{
    VERSION,
    pod::{Node, Pod, manifest_path, text},
};

/// The test's kernel may have no bonds, so the port is named. The speaker sends frames, as probes do.
const SPEAKER: &str = "
interfaces = ['eth0']
mode = 'native'
speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }";
const POINT_TO_POINT_HELLO: u8 = 17;

fn speaking_pod() -> Pod {
    let mut pod = Pod::from_manifest();
    pod.config += SPEAKER;
    pod
}

#[test]
#[ignore = "`cargo xtask test packages` installs the validator first"]
fn the_manifest_follows_the_schema_and_names_this_version() {
    let validate = || {
        let mut command = Command::new("kubernetes-validate");
        command.arg("--strict");
        command
    };
    // The validator only warns about a kind that it has no schema for.
    let report = succeed(validate().arg(manifest_path()));
    assert_eq!(report.matches("passed for resource").count(), 3, "{report}");

    let folder = tempfile::tempdir().unwrap();
    let (misspelt, manifest) = (folder.path().join("misspelt.yaml"), manifest_path());
    fs::write(&misspelt, fs::read_to_string(manifest).unwrap().replace("runAsUser", "runAsUsr"))
        .unwrap();
    assert!(!validate().arg(misspelt).output().unwrap().status.success());

    assert!(text(&Pod::from_manifest().container()["image"]).ends_with(&format!(":{VERSION}")));
}

#[test]
#[ignore = "`cargo xtask test packages` builds the image first"]
fn the_unchanged_pod_is_alive_on_a_node_without_a_bond() {
    let (Lab { host, .. }, pod) = (&Lab::default(), Pod::from_manifest());
    let node = Node::new(host);
    let daemon = Daemon::launch(host, &mut node.run(&pod));
    let probe = &pod.container()["livenessProbe"]["httpGet"];
    let url = format!("http://{}:{}{}", text(&probe["host"]), probe["port"], text(&probe["path"]));
    assert_eq!(host.get(&url).map(|(status, _)| status), Some(200));
    daemon.stop();
}

#[test]
#[ignore = "`cargo xtask test packages` builds the image first"]
fn the_pod_attaches_stores_an_lsp_and_leaves_only_its_state() {
    let (Lab { host, router, wire }, pod) = (&Lab::default(), speaking_pod());
    let (node, heard) = (Node::new(host), Wire::hearing(router, "p0"));
    let daemon = Daemon::launch(host, &mut node.run(&pod));
    // CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON and CAP_BPF are the bits 12, 13, 38 and 39.
    let status = node.process_status();
    for line in ["CapBnd:\t000000c000003000", "NoNewPrivs:\t1", "Seccomp:\t2"] {
        assert!(status.contains(line), "{status}");
    }

    assert!(host.link("eth0").get("xdp").is_some());
    heard.expect(|frame| pdu_type(frame) == Some(POINT_TO_POINT_HELLO));
    wire.send(&lsp(1, 1, &appendix_a()).frame());
    becomes(|| host.metric("members"), Some(7));
    let members = succeed(&mut node.exec("isis-xdp show members --json"));
    assert_eq!(rows(&serde_json::from_str(&members).unwrap()).len(), 7);

    daemon.stop();
    assert!(host.link("eth0").get("xdp").is_none());
    assert!(!host.ip("maddress show dev eth0").contains("09:00:2b"));
    let successor = Daemon::launch(host, &mut node.run(&pod));
    becomes(|| host.metric("members"), Some(7));
    successor.stop();
}

#[test]
#[ignore = "`cargo xtask test packages` builds the image first"]
fn the_pod_needs_each_of_its_privileges() {
    let (Lab { host, .. }, pod) = (&Lab::default(), speaking_pod());
    let node = Node::new(host);
    let assert_fails = |pod: &Pod, complaint: &str| {
        let mut process = host.spawn(&mut node.run(pod));
        let status = until(|| process.exit_status(), Option::is_some).unwrap();
        assert!(!status.success() && process.log().contains(complaint), "no {complaint:?}");
    };
    let without = |list: &str, item: &Value| {
        let mut reduced = pod.clone();
        let items = reduced.container_mut().pointer_mut(list).unwrap();
        items.as_array_mut().unwrap().retain(|other| other != item);
        reduced
    };

    let capabilities = "/securityContext/capabilities/add";
    for capability in rows(pod.container().pointer(capabilities).unwrap()) {
        assert_fails(
            &without(capabilities, capability),
            &format!("grant CAP_{}\n", text(capability)),
        );
    }
    for mount in rows(&pod.container()["volumeMounts"]) {
        assert_fails(&without("/volumeMounts", mount), text(&mount["mountPath"]));
    }

    let mut as_nobody = pod.clone();
    as_nobody.container_mut()["securityContext"]["runAsUser"] = json!(65534);
    assert_fails(&as_nobody, "missing privilege");

    // In a network of its own, the daemon waits for a port that never comes.
    let mut isolated = pod.clone();
    isolated.spec["hostNetwork"] = json!(false);
    let daemon = Daemon::launch(host, &mut node.run(&isolated));
    assert!(host.link("eth0").get("xdp").is_none());
    daemon.stop();
}
