//! Emulated NICs that real drivers take for their hardware, each cabled to another in the same guest.

use std::fmt::Write;

use super::emulator::Emulator;

pub const MODULES: [&str; 5] = ["virtio_pci", "virtio_net", "e1000e", "vmxnet3", "igb"];

/// With checksums and segments left to the guest, as hypervisors offer it.
const VIRTIO: &str = "virtio-net-pci";
/// Hands the guest only whole, checksummed frames.
const PLAIN_VIRTIO: &str = "virtio-net-pci,guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off,guest_uso4=off,guest_uso6=off";

/// In the guest, `igb0` and `igb1` lead to the virtio NICs `igb0-far` and `igb1-far`, and so on.
const MODELS: [(&str, &str); 5] = [
    ("virtio", VIRTIO),
    ("plain", PLAIN_VIRTIO),
    ("e1000e", "e1000e"),
    ("vmxnet", "vmxnet3"),
    ("igb", "igb"),
];
const PORTS: usize = 2;

/// Each NIC's name and device. The two ends of a cable follow each other.
fn nics() -> impl Iterator<Item = (String, &'static str)> {
    MODELS.into_iter().flat_map(|(name, device)| {
        (0..PORTS).flat_map(move |port| {
            [(format!("{name}{port}"), device), (format!("{name}{port}-far"), VIRTIO)]
        })
    })
}

/// QEMU's vmxnet3 forgets the address that a bond gives it, so its ports are born with the same.
fn mac(index: usize, device: &str) -> String {
    format!("02:86:68:00:00:{:02x}", if device == "vmxnet3" { 0xff } else { index })
}

/// For the guest's shell, since the kernel's own names follow the order of probing. Of the NICs
/// that share an address, busybox gives the first the name that is listed last.
pub fn naming() -> String {
    let names =
        nics().enumerate().map(|(index, (name, device))| format!("{name} {}", mac(index, device)));
    let mut names = Vec::from_iter(names);
    names.reverse();
    format!("nameif {}", names.join(" "))
}

/// The start of a command line for root. The taps are in a network namespace that ends with it.
pub fn command(emulator: &Emulator) -> Vec<String> {
    let mut words: Vec<String> =
        ["unshare", "--net", "sh", "-ec", &cabling(), "sh"].map(str::to_owned).into();
    words.extend(emulator.program());
    let mut options = "-machine q35 -nodefaults".to_owned();
    for (index, (_, device)) in nics().enumerate() {
        let mut bus = "pcie.0".to_owned();
        // The driver gives up on an igb that is not behind a PCI Express port.
        if device == "igb" {
            bus = format!("port{index}");
            _ = write!(options, " -device pcie-root-port,id={bus},chassis={index}");
        }
        _ = write!(
            options,
            " -netdev tap,id=tap{index},ifname=tap{index},script=no,downscript=no -device {device},netdev=tap{index},bus={bus},romfile=,mac={}",
            mac(index, device)
        );
    }
    words.extend(options.split(' ').map(str::to_owned));
    words
}

/// A script that joins the taps in pairs, and then runs its arguments. A bridge would keep LACP.
fn cabling() -> String {
    let taps = 0..nics().count();
    let links: String = taps
        .clone()
        .map(|tap| {
            format!("tuntap add tap{tap} mode tap vnet_hdr\nlink set tap{tap} addrgenmode none\nlink set tap{tap} mtu 9500 up\n")
        })
        .collect();
    let wires: String = taps
        .map(|tap| {
            format!("qdisc add dev tap{tap} ingress\nfilter add dev tap{tap} ingress u32 match u32 0 0 action mirred egress redirect dev tap{}\n", tap ^ 1)
        })
        .collect();
    format!(
        "PATH=$PATH:/usr/sbin:/sbin; echo '{links}' | ip -batch -; echo '{wires}' | tc -batch -; exec \"$@\""
    )
}
