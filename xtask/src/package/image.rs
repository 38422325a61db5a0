//! The container image, as an archive in the OCI image layout. Its one layer holds only the binary
//! and the licences, so no container engine is needed to build it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use xshell::{Shell, cmd};

use super::{Release, VERSION};

const LICENCES: [&str; 3] = ["LICENSE-MIT", "LICENSE-APACHE", "packaging/copyright"];
const MEDIA_TYPE_PREFIX: &str = "application/vnd.oci.image";

pub fn pack(sh: &Shell, release: &Release) -> Result<PathBuf> {
    let (architecture, time) = (release.architecture.to_string(), &release.time);
    let layer = layer(sh, release)?;
    let compressed = cmd!(sh, "gzip --no-name").stdin(&layer).quiet().output()?.stdout;
    let config = json!({
        "created": cmd!(sh, "date --utc --date=@{time} +%FT%TZ").quiet().read()?,
        "architecture": architecture,
        "os": "linux",
        "config": {
            "Entrypoint": ["/usr/bin/isis-xdp"],
            "Cmd": ["run", "--wait"],
            "Env": ["PATH=/usr/bin"],
            "Labels": {
                "org.opencontainers.image.title": "isis-xdp",
                "org.opencontainers.image.version": VERSION,
            },
        },
        "rootfs": { "type": "layers", "diff_ids": [format!("sha256:{}", sha256(&layer))] },
    });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": format!("{MEDIA_TYPE_PREFIX}.manifest.v1+json"),
        "config": add_blob(sh, "config.v1+json", config.to_string().as_bytes())?,
        "layers": [add_blob(sh, "layer.v1.tar+gzip", &compressed)?],
    });
    let mut descriptor = add_blob(sh, "manifest.v1+json", manifest.to_string().as_bytes())?;
    descriptor["platform"] = json!({ "architecture": architecture, "os": "linux" });
    descriptor["annotations"] = json!({ "org.opencontainers.image.ref.name": VERSION });
    let index = json!({ "schemaVersion": 2, "manifests": [descriptor] });
    sh.write_file("index.json", index.to_string())?;
    sh.write_file("oci-layout", json!({ "imageLayoutVersion": "1.0.0" }).to_string())?;

    let archive = release.folder.join(format!("isis-xdp-{VERSION}-{architecture}.oci.tar"));
    release.tar(sh, &archive, &["oci-layout", "index.json", "blobs"])?;
    Ok(archive)
}

/// The image's files, as an uncompressed tar archive.
fn layer(sh: &Shell, release: &Release) -> Result<Vec<u8>> {
    let (binary, licences) = (&release.binary, LICENCES.map(|name| crate::workspace().join(name)));
    cmd!(sh, "install -D {binary} usr/bin/isis-xdp").quiet().run()?;
    cmd!(sh, "install -D --mode=644 --target-directory=usr/share/doc/isis-xdp {licences...}")
        .quiet()
        .run()?;
    release.tar(sh, Path::new("layer.tar"), &["usr"])?;
    Ok(sh.read_binary_file("layer.tar")?)
}

/// Stores `contents` under its hash, and returns the descriptor that refers to it.
fn add_blob(sh: &Shell, media_type: &str, contents: &[u8]) -> Result<Value> {
    let hash = sha256(contents);
    sh.write_file(format!("blobs/sha256/{hash}"), contents)?;
    Ok(json!({
        "mediaType": format!("{MEDIA_TYPE_PREFIX}.{media_type}"),
        "digest": format!("sha256:{hash}"),
        "size": contents.len(),
    }))
}

fn sha256(contents: &[u8]) -> String {
    hex::encode(Sha256::digest(contents))
}
