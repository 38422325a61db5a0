//! Runs the image under crun as Kubernetes would, with the settings that the DaemonSet gives.
//! A test's `Host` stands for the node.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use isis_tests::{
    daemon::rows,
    host::{Host, succeed},
    workspace,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::Format;

const CONTAINER: &str = "isis-xdp";
const SECCOMP_PROFILE: &str = "/usr/share/containers/seccomp.json";
const YAML_TO_JSON: &str =
    "import json, sys, yaml; print(json.dumps(list(yaml.safe_load_all(open(sys.argv[1])))))";

/// A privilege in any other field would go untested, so other fields fail the test.
const KNOWN_POD_FIELDS: &str =
    "hostNetwork automountServiceAccountToken nodeSelector tolerations containers volumes";
const KNOWN_SECURITY_FIELDS: &str =
    "runAsUser allowPrivilegeEscalation readOnlyRootFilesystem capabilities seccompProfile";

pub fn manifest_path() -> PathBuf {
    workspace().join("packaging/kubernetes.yaml")
}

#[derive(Clone)]
pub struct Pod {
    pub spec: Value,
    /// The ConfigMap's `config.toml`.
    pub config: String,
}

impl Pod {
    pub fn from_manifest() -> Self {
        let json = succeed(Command::new("python3").args(["-c", YAML_TO_JSON]).arg(manifest_path()));
        let documents: Vec<Value> = serde_json::from_str(&json).unwrap();
        let of_kind =
            |kind: &str| documents.iter().find(|document| document["kind"] == kind).unwrap();
        let spec = of_kind("DaemonSet")["spec"]["template"]["spec"].clone();
        assert_eq!(rows(&spec["containers"]).len(), 1);
        let security = &spec["containers"][0]["securityContext"];
        for (object, known) in [(&spec, KNOWN_POD_FIELDS), (security, KNOWN_SECURITY_FIELDS)] {
            for field in object.as_object().unwrap().keys() {
                assert!(known.split(' ').any(|name| name == field), "{field} is not applied");
            }
        }
        Self { spec, config: text(&of_kind("ConfigMap")["data"]["config.toml"]).to_owned() }
    }

    pub fn container(&self) -> &Value {
        &self.spec["containers"][0]
    }

    pub fn container_mut(&mut self) -> &mut Value {
        &mut self.spec["containers"][0]
    }

    fn capabilities(&self) -> Vec<String> {
        let capabilities = &self.container()["securityContext"]["capabilities"];
        assert_eq!(capabilities["drop"], json!(["ALL"]));
        rows(&capabilities["add"]).iter().map(|name| format!("CAP_{}", text(name))).collect()
    }
}

pub struct Node<'a> {
    host: &'a Host,
    image: TempDir,
    /// The runtime configuration that umoci derives from the image.
    defaults: Value,
}

impl<'a> Node<'a> {
    pub fn new(host: &'a Host) -> Self {
        // The last two hide this machine's own folders, so the container cannot change them.
        for mount in ["bpf bpf /sys/fs/bpf", "tmpfs state /var/lib", "tmpfs none /sys/fs/cgroup"] {
            host.run(&format!("mount -t {mount}"));
        }
        let image = Format::Image.unpack();
        let defaults = read_json(&image.path().join("bundle/config.json"));
        Self { host, image, defaults }
    }

    /// The command that runs the pod's container until the container ends.
    pub fn run(&self, pod: &Pod) -> Command {
        let bundle = self.image.path().join("bundle");
        // The runtime leaves its mount points behind, but each pod starts from the image alone.
        for entry in fs::read_dir(bundle.join("rootfs")).unwrap().map(Result::unwrap) {
            if entry.file_name() != "usr" {
                fs::remove_dir_all(entry.path()).unwrap();
            }
        }
        fs::write(bundle.join("config.json"), self.runtime_config(pod).to_string()).unwrap();
        let mut command = self.crun();
        command.args(["run", "--no-new-keyring", "--bundle"]).arg(bundle).arg(CONTAINER);
        command
    }

    /// Like `kubectl exec`.
    pub fn exec(&self, line: &str) -> Command {
        let mut command = self.crun();
        command.args(["exec", CONTAINER]).args(line.split(' '));
        command
    }

    /// The node's /proc/PID/status of the container's process.
    pub fn process_status(&self) -> String {
        let state = succeed(self.crun().args(["state", CONTAINER]));
        let state: Value = serde_json::from_str(&state).unwrap();
        fs::read_to_string(format!("/proc/{}/status", state["pid"])).unwrap()
    }

    fn crun(&self) -> Command {
        let mut command = self.host.command("crun");
        command.args(["--cgroup-manager=disabled", "--root=/run/crun"]);
        command
    }

    fn runtime_config(&self, pod: &Pod) -> Value {
        let (container, capabilities) = (pod.container(), pod.capabilities());
        let security = &container["securityContext"];
        let defaults = &self.defaults;
        let entry_point = &defaults["process"]["args"][0];
        let mut namespaces = vec!["pid", "ipc", "mount"];
        if pod.spec["hostNetwork"] != true {
            namespaces.extend(["network", "uts"]);
        }
        let mut mounts = rows(&defaults["mounts"]).to_vec();
        mounts.retain(|mount| mount["type"] != "cgroup");
        mounts.extend(rows(&container["volumeMounts"]).iter().map(|mount| self.bind(pod, mount)));
        assert_eq!(security["seccompProfile"]["type"], "RuntimeDefault");
        json!({
            "ociVersion": defaults["ociVersion"],
            "root": { "path": "rootfs", "readonly": security["readOnlyRootFilesystem"] == true },
            "process": {
                "args": Vec::from_iter([entry_point].into_iter().chain(rows(&container["args"]))),
                "env": defaults["process"]["env"],
                "cwd": "/",
                "user": { "uid": security["runAsUser"], "gid": 0 },
                "noNewPrivileges": security["allowPrivilegeEscalation"] == false,
                "capabilities": {
                    "bounding": capabilities,
                    "permitted": capabilities,
                    "effective": capabilities,
                },
            },
            "mounts": mounts,
            "linux": {
                "namespaces": Vec::from_iter(namespaces.iter().map(|kind| json!({ "type": kind }))),
                "maskedPaths": defaults["linux"]["maskedPaths"],
                "readonlyPaths": defaults["linux"]["readonlyPaths"],
                "seccomp": seccomp_filter(&capabilities),
            },
        })
    }

    /// Prepares the volume that `mount` names, and returns its entry for the runtime.
    fn bind(&self, pod: &Pod, mount: &Value) -> Value {
        let volumes = rows(&pod.spec["volumes"]);
        let volume = volumes.iter().find(|volume| volume["name"] == mount["name"]).unwrap();
        let source = if volume["configMap"].is_object() {
            fs::create_dir_all(self.host.path("config")).unwrap();
            self.host.write("config/config.toml", &pod.config);
            self.host.path("config")
        } else {
            PathBuf::from(text(&volume["hostPath"]["path"]))
        };
        if volume["hostPath"]["type"] == "DirectoryOrCreate" {
            assert!(source.starts_with("/var/lib"), "this would be a folder of the real machine");
            self.host.enter(|| fs::create_dir_all(&source)).unwrap();
        }
        let access = if mount["readOnly"] == true { "ro" } else { "rw" };
        json!({
            "destination": mount["mountPath"],
            "type": "bind",
            "source": source,
            "options": ["rbind", "rprivate", access],
        })
    }
}

impl Drop for Node<'_> {
    /// After a failed test, the container may still be running.
    fn drop(&mut self) {
        let _ = self.crun().args(["delete", "--force", CONTAINER]).output();
    }
}

/// Stands for containerd's default profile, which exists only as Go code. This is CRI-O's default
/// profile, with containerd's rule that `CAP_BPF` allows `bpf()`.
fn seccomp_filter(capabilities: &[String]) -> Value {
    let is_held = |name: &Value| capabilities.iter().any(|held| name == held);
    let profile = read_json(Path::new(SECCOMP_PROFILE));
    let mut allowed = Vec::new();
    for rule in rows(&profile["syscalls"]) {
        let capabilities_in = |key: &str| rule[key]["caps"].as_array().cloned().unwrap_or_default();
        if rule["action"] == "SCMP_ACT_ALLOW"
            && capabilities_in("includes").iter().all(is_held)
            && !capabilities_in("excludes").iter().any(is_held)
        {
            let arguments = rule["args"].as_array().cloned().unwrap_or_default();
            allowed.push(
                json!({ "names": rule["names"], "action": rule["action"], "args": arguments }),
            );
        }
    }
    if is_held(&json!("CAP_BPF")) {
        allowed.push(json!({ "names": ["bpf"], "action": "SCMP_ACT_ALLOW" }));
    }
    json!({ "defaultAction": "SCMP_ACT_ERRNO", "syscalls": allowed })
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

pub fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}
