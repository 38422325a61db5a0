//! What `cargo xtask package` ships, in its release build. `ISIS_XDP_PACKAGES` names the folder
//! with the packages of one architecture, and `ISIS_XDP_BINARY` names the binary that went into them.

mod contents;
mod installation;
mod kubernetes;
mod pod;

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use isis_tests::host::succeed;
use tempfile::TempDir;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Copy, Debug)]
enum Format {
    Tarball,
    Debian,
    Rpm,
    Image,
}

fn folder() -> PathBuf {
    env::var_os("ISIS_XDP_PACKAGES").expect("run `cargo xtask test packages`").into()
}

/// The names for the packages' architecture in Debian, RPM and `readelf`.
fn architecture() -> [&'static str; 3] {
    let known = [["amd64", "x86_64", "X86-64"], ["arm64", "aarch64", "AArch64"]];
    known.into_iter().find(|[name, ..]| folder().ends_with(name)).unwrap()
}

impl Format {
    fn file(self) -> PathBuf {
        let [debian, rpm, _] = architecture();
        folder().join(match self {
            Self::Tarball => format!("isis-xdp-{VERSION}-linux-{debian}.tar.gz"),
            Self::Debian => format!("isis-xdp_{VERSION}_{debian}.deb"),
            Self::Rpm => format!("isis-xdp-{VERSION}-1.{rpm}.rpm"),
            Self::Image => format!("isis-xdp-{VERSION}-{debian}.oci.tar"),
        })
    }

    /// Unpacks the package with the format's own tools. The image becomes a bundle for an OCI runtime.
    fn unpack(self) -> TempDir {
        let script = match self {
            Self::Tarball => r#"tar --extract --strip-components=1 --file "$0""#,
            Self::Debian => r#"dpkg-deb --extract "$0" ."#,
            Self::Rpm => r#"rpm2cpio "$0" | cpio --extract --make-directories"#,
            Self::Image => {
                r#"mkdir layout; tar --extract --file "$0" -C layout; umoci unpack --image "layout:$1" bundle"#
            }
        };
        let folder = TempDir::new().unwrap();
        succeed(
            Command::new("sh")
                .args(["-ec", script])
                .arg(self.file())
                .arg(VERSION)
                .current_dir(&folder),
        );
        folder
    }

    fn binary(self, unpacked: &Path) -> PathBuf {
        unpacked.join(match self {
            Self::Tarball => "isis-xdp",
            Self::Debian | Self::Rpm => "usr/bin/isis-xdp",
            Self::Image => "bundle/rootfs/usr/bin/isis-xdp",
        })
    }
}
