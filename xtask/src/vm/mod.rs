//! Running the system tests on Debian's kernels, which have the bonding driver, under QEMU.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    thread,
};

use anyhow::{Context, Result, anyhow, ensure};
use xshell::{Shell, cmd};

use crate::setup;

/// Each version, and the packages that may stand for its newest build.
const KERNELS: [(&str, [&str; 2]); 2] = [
    ("6.1", ["linux-image-6.1-cloud-amd64", "linux-image-cloud-amd64"]),
    ("6.12", ["linux-image-6.12-cloud-amd64", "linux-image-cloud-amd64"]),
];
const MODULES: [&str; 5] = ["veth", "bonding", "8021q", "sch_ingress", "cls_bpf"];
const PROGRAMS: [&str; 7] =
    ["ip", "tc", "bpftool", "ethtool", "setpriv", "/usr/lib/frr/zebra", "/usr/lib/frr/isisd"];

/// What needs the bonding driver, and what differs from kernel to kernel.
const TESTS: [&str; 9] = [
    "bonds::",
    "faults::a_stepped_wall_clock",
    "listening::appendix_a",
    "listening::bpftool",
    "conformance::the_kernel_agrees_on_every_rule",
    "conformance::reference_cases",
    "coexistence::",
    "lifecycle::the_least_capabilities",
    "steering::labels_are_popped",
];
const PASSED: &str = "the guest's tests exited with 0";
const TIME_LIMIT: &str = "900";

pub fn test(sh: &Shell, binary: &Path, tests: &Path, filter: Option<&str>) -> Result<()> {
    let arguments = filter.map_or(TESTS.join(" "), str::to_owned);
    let command = format!(
        "CI=true ISIS_XDP_IN_GUEST=1 ISIS_XDP_BINARY=/isis-xdp ISIS_XDP_PATIENCE=120 /system --include-ignored --test-threads=2 {arguments}"
    );
    let mut guests = Vec::new();
    for (version, packages) in KERNELS {
        let kernel = Kernel::fetch(sh, version, packages)?;
        let initramfs =
            kernel.initramfs(sh, &[("isis-xdp", binary), ("system", tests)], &command)?;
        guests.push((kernel, initramfs));
    }
    eprintln!(
        "Booting Linux {} in QEMU; each one's output follows when it has finished",
        KERNELS.map(|(version, _)| version).join(" and ")
    );
    let consoles = thread::scope(|scope| {
        let running: Vec<_> = guests
            .iter()
            .map(|(kernel, initramfs)| scope.spawn(move || kernel.boot(initramfs)))
            .collect();
        running
            .into_iter()
            .map(|guest| guest.join().map_err(|_| anyhow!("QEMU's thread panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    for ((kernel, _), console) in guests.iter().zip(&consoles) {
        println!("--- Linux {}\n{console}", kernel.release);
    }
    let failed: Vec<&str> = guests
        .iter()
        .zip(&consoles)
        .filter(|(_, console)| !console.contains(PASSED))
        .map(|((kernel, _), _)| &*kernel.release)
        .collect();
    ensure!(failed.is_empty(), "the tests failed on Linux {}", failed.join(" and "));
    Ok(())
}

struct Kernel {
    folder: PathBuf,
    release: String,
}

impl Kernel {
    /// Unpacks the package under target/, and installs nothing.
    fn fetch(sh: &Shell, version: &str, packages: [&str; 2]) -> Result<Self> {
        let folder = crate::target_dir().join("vm").join(version);
        let stamp = folder.join("release");
        if let Ok(release) = sh.read_file(&stamp) {
            return Ok(Self { folder, release });
        }
        setup::update_package_lists(sh)?;
        let newest = |package: &str| {
            let dependencies = cmd!(sh, "apt-cache depends {package}")
                .env("LC_ALL", "C")
                .quiet()
                .ignore_stderr()
                .read()
                .ok()?;
            let release = dependencies
                .lines()
                .find_map(|line| line.trim().strip_prefix("Depends: linux-image-"))?;
            release.starts_with(&format!("{version}.")).then(|| release.to_owned())
        };
        let release = packages.into_iter().find_map(newest).with_context(|| {
            format!(
                "apt has no Linux {version}; these tests need Debian 12 with its security archive"
            )
        })?;
        eprintln!("Downloading Linux {release} into {}", folder.display());
        sh.remove_path(&folder)?;
        let _folder = sh.push_dir(sh.create_dir(&folder)?);
        cmd!(sh, "apt-get download -qq linux-image-{release}").quiet().ignore_stderr().run()?;
        let package = sh.read_dir(".")?.pop().context("nothing was downloaded")?;
        cmd!(sh, "dpkg-deb --extract {package} .").quiet().run()?;
        sh.remove_path(package)?;
        if !sh.path_exists("lib") {
            std::os::unix::fs::symlink("usr/lib", folder.join("lib"))?;
        }
        sh.cmd(program("depmod")?).args(["--basedir", ".", &release]).quiet().run()?;
        sh.write_file(stamp, &release)?;
        Ok(Self { folder, release })
    }

    /// A root file system with the tests, their tools and the modules, which runs `command`.
    fn initramfs(&self, sh: &Shell, ours: &[(&str, &Path)], command: &str) -> Result<PathBuf> {
        let root = self.folder.join("root");
        sh.remove_path(&root)?;
        let _folder = sh.push_dir(sh.create_dir(&root)?);
        ["proc", "sys", "dev", "run", "tmp", "var/tmp", "busybox", "modules"]
            .iter()
            .try_for_each(|folder| sh.create_dir(folder).map(drop))?;

        let mut files: BTreeSet<PathBuf> =
            PROGRAMS.into_iter().map(program).collect::<Result<_>>()?;
        let libraries =
            cmd!(sh, "ldd").args(&files).args(ours.iter().map(|(_, path)| path)).quiet().read()?;
        files.extend(
            libraries
                .lines()
                .filter(|line| line.starts_with('\t'))
                .flat_map(str::split_whitespace)
                .filter(|word| word.starts_with('/'))
                .map(PathBuf::from),
        );
        cmd!(sh, "cp --dereference --parents {files...} .").quiet().run()?;
        ours.iter().try_for_each(|(name, path)| sh.copy_file(path, name))?;
        // The reference cases, if they are beside the repository, go where their test looks for them.
        let workspace = crate::workspace();
        if sh.path_exists(workspace.join("../shared/cases")) {
            let shared = sh.create_dir(format!(".{}/../shared", workspace.display()))?;
            cmd!(sh, "cp --recursive --no-preserve=mode {workspace}/../shared/cases {shared}")
                .quiet()
                .run()?;
        }
        sh.copy_file(program("busybox")?, "busybox/busybox")?;
        sh.write_file(
            "etc/passwd",
            "root:x:0:0::/:/busybox/sh\nfrr:x:100:100::/:/busybox/false\n",
        )?;
        sh.write_file("etc/group", "root:x:0:\nfrr:x:100:\nfrrvty:x:101:frr\n")?;

        let modprobe = sh.cmd(program("modprobe")?).args([
            "--config=/dev/null",
            "--all",
            "--show-depends",
            "--set-version",
            &self.release,
            "--dirname",
        ]);
        let plan = modprobe.arg(&self.folder).args(MODULES).quiet().read()?;
        // Numbered, so that each is loaded after those it needs.
        let mut seen = BTreeSet::new();
        for (index, module) in plan
            .lines()
            .filter_map(|line| line.strip_prefix("insmod "))
            .map(str::trim)
            .filter(|module| seen.insert(*module))
            .enumerate()
        {
            sh.write_file(
                format!("modules/{index:02}.ko"),
                cmd!(sh, "xz --decompress --stdout --force {module}").quiet().output()?.stdout,
            )?;
        }

        let init = [
            "#!/busybox/busybox sh",
            "/busybox/busybox --install -s /busybox",
            "export PATH=/usr/bin:/usr/sbin:/bin:/sbin:/busybox",
            "mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev; ln -s /run /var/run",
            "for module in /modules/*; do insmod $module; done",
            command,
            "echo \"the guest's tests exited with $?\"",
            "poweroff -f\n",
        ];
        sh.write_file("init", init.join("\n"))?;
        cmd!(sh, "chmod 755 init").quiet().run()?;
        let (names, archive) = (cmd!(sh, "find .").quiet().read()?, self.folder.join("initramfs"));
        cmd!(sh, "cpio --quiet --create --format=newc --owner=0:0 -O {archive}")
            .stdin(names)
            .quiet()
            .run()?;
        Ok(archive)
    }

    /// Returns all that the console printed. The guest has no network device.
    fn boot(&self, initramfs: &Path) -> Result<String> {
        let (sh, image) =
            (Shell::new()?, self.folder.join(format!("boot/vmlinuz-{}", self.release)));
        let qemu = cmd!(
            sh,
            "timeout {TIME_LIMIT} qemu-system-x86_64 -accel tcg -smp 2 -m 2048 -nic none -display none -monitor none -serial stdio -no-reboot"
        );
        let qemu = qemu
            .arg("-kernel")
            .arg(image)
            .arg("-initrd")
            .arg(initramfs)
            .args(["-append", "console=ttyS0 loglevel=3 panic=-1 mitigations=off"]);
        let output = qemu.quiet().ignore_status().output()?;
        Ok(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).replace('\r', ""))
    }
}

fn program(name: &str) -> Result<PathBuf> {
    setup::find_program(name).with_context(|| format!("{name} is not installed"))
}
