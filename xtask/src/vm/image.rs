//! A guest's file system, made from this machine's own programs. It boots systemd, so that the
//! packaged unit can be tested too, runs one command and powers off.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::Result;
use xshell::{Shell, cmd};

use super::kernel::Kernel;
use crate::setup::program;

const MODULES: &[&str] = &[
    "veth",
    "tun",
    "dummy",
    "bonding",
    "8021q",
    "bridge",
    "macvlan",
    "vrf",
    "vxlan",
    "team",
    "team_mode_activebackup",
    "team_mode_loadbalance",
    "openvswitch",
    "mpls_router",
    "mpls_iptunnel",
    "sch_ingress",
    "cls_bpf",
    "nf_tables",
    "nft_fwd_netdev",
    "nft_numgen",
    "nft_limit",
];
const PROGRAMS: &[&str] = &[
    "ip",
    "bridge",
    "nft",
    "tc",
    "bpftool",
    "ethtool",
    "setpriv",
    "systemctl",
    "/usr/lib/systemd/systemd",
    "/usr/lib/frr/zebra",
    "/usr/lib/frr/isisd",
];
const UNITS: &str = "etc/systemd/system";

/// systemd cannot sandbox a service on the initramfs itself, so the root moves to a tmpfs.
const INIT: &str = "#!/root/busybox/busybox sh
export PATH=/root/busybox
for module in /modules/*; do busybox insmod $module; done
busybox mkdir /new && busybox mount -t tmpfs root /new && busybox cp -a /root/* /new
exec busybox switch_root /new /usr/lib/systemd/systemd --unit=tests.service --log-target=null --show-status=no
";
const TESTS_UNIT: &str = "[Service]\nExecStart=/busybox/busybox sh /tests.sh\nStandardOutput=tty\nTTYPath=/dev/console\n";

/// Returns an initramfs with `drivers` and the files in `ours`, which runs `command`.
pub fn build(
    sh: &Shell,
    kernel: &Kernel,
    drivers: &[&str],
    ours: &[(&str, &Path)],
    command: &str,
) -> Result<PathBuf> {
    let folder = kernel.folder.join("image");
    sh.remove_path(&folder)?;
    let _folder = sh.push_dir(sh.create_dir(&folder)?);
    add_modules(sh, kernel, &[MODULES, drivers].concat())?;
    add_root(sh, ours, command)?;
    pack(sh, kernel, INIT)
}

/// Makes an initramfs of the current folder, which starts with the script `init`.
pub fn pack(sh: &Shell, kernel: &Kernel, init: &str) -> Result<PathBuf> {
    sh.write_file("init", init)?;
    cmd!(sh, "chmod 755 init").quiet().run()?;
    let (names, archive) = (cmd!(sh, "find .").quiet().read()?, kernel.folder.join("initramfs"));
    cmd!(sh, "cpio --quiet --create --format=newc --owner=0:0 -O {archive}")
        .stdin(names)
        .quiet()
        .run()?;
    Ok(archive)
}

/// Numbered, so that each is loaded after those it needs.
pub fn add_modules(sh: &Shell, kernel: &Kernel, names: &[&str]) -> Result<()> {
    let modprobe = sh.cmd(program("modprobe")?).args([
        "--config=/dev/null",
        "--all",
        "--show-depends",
        "--set-version",
        &kernel.release,
        "--dirname",
    ]);
    let plan = modprobe.arg(&kernel.folder).args(names).quiet().read()?;
    let mut seen = BTreeSet::new();
    let modules = plan.lines().filter_map(|line| line.strip_prefix("insmod ")).map(str::trim);
    // nftables wants some CRC. The kernel has one built in, and the emulated CPU cannot run this one.
    let modules = modules.filter(|module| !module.contains("crc32c-intel"));
    for (index, module) in modules.filter(|module| seen.insert(*module)).enumerate() {
        let unpacked = cmd!(sh, "xz --decompress --stdout --force {module}").quiet().output()?;
        sh.write_file(format!("modules/{index:02}.ko"), unpacked.stdout)?;
    }
    Ok(())
}

fn add_root(sh: &Shell, ours: &[(&str, &Path)], command: &str) -> Result<()> {
    let (workspace, _root) = (crate::workspace(), sh.push_dir(sh.create_dir("root")?));
    for folder in ["proc", "sys", "dev", "run", "tmp", "var/tmp", "busybox", "usr/bin", UNITS] {
        sh.create_dir(folder)?;
    }
    let mut files: BTreeSet<PathBuf> =
        PROGRAMS.iter().copied().map(program).collect::<Result<_>>()?;
    let needed =
        cmd!(sh, "ldd").args(&files).args(ours.iter().map(|(_, path)| path)).quiet().read()?;
    let words =
        needed.lines().filter(|line| line.starts_with('\t')).flat_map(str::split_whitespace);
    files.extend(words.filter(|word| word.starts_with('/')).map(PathBuf::from));
    cmd!(sh, "cp --dereference --parents {files...} .").quiet().run()?;
    ours.iter().try_for_each(|(name, path)| sh.copy_file(path, name))?;
    sh.copy_file(program("busybox")?, "busybox/busybox")?;
    super::aggregators::add_to_root(sh)?;

    sh.write_file("etc/passwd", "root:x:0:0::/:/busybox/sh\nfrr:x:100:100::/:/busybox/false\n")?;
    sh.write_file("etc/group", "root:x:0:\nfrr:x:100:\nfrrvty:x:101:frr\n")?;
    sh.write_file("etc/machine-id", "8668".repeat(8))?;
    for target in ["sysinit", "basic"] {
        sh.write_file(format!("{UNITS}/{target}.target"), "[Unit]\n")?;
    }
    sh.copy_file(workspace.join("packaging/isis-xdp.service"), UNITS)?;
    sh.write_file(format!("{UNITS}/tests.service"), TESTS_UNIT)?;
    let prepare = "/busybox/busybox --install -s /busybox; export PATH=/usr/bin:/usr/sbin:/bin:/sbin:/busybox; ln -s /run /var/run";
    Ok(sh.write_file("tests.sh", format!("{prepare}\n{command}\npoweroff -f\n"))?)
}
