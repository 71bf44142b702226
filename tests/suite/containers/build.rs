//! Making images.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};
use tar::EntryType;

use crate::support::*;

pub const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
pub const INDEX: &str = "application/vnd.oci.image.index.v1+json";
pub const NATIVE: &str = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };

/// One member for each part between `;`: `dir/`, `file`, `file=content`, `link->target`, `name=>older name`, or
/// `device|`. Its owner, mode and time follow from its place. One that starts with `+` has extended attributes.
pub fn layer(members: &str) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (member, place) in members.split(';').map(str::trim).filter(|member| !member.is_empty()).zip(1u64..) {
        let split = |mark, kind| member.split_once(mark).map(|(path, rest)| (kind, path, rest));
        let (kind, path, rest) = (split("->", EntryType::Symlink).or(split("=>", EntryType::Link)))
            .or(split("=", EntryType::Regular).or(split("|", EntryType::Char)))
            .unwrap_or((if member.ends_with('/') { EntryType::Directory } else { EntryType::Regular }, member, ""));
        if path.starts_with('+') {
            let capability = [[1, 0, 0, 2], [0, 0x20, 0, 0], [0; 4], [0; 4], [0; 4]].concat();
            let name = format!("SCHILY.xattr.user.n{place}");
            let records = [(&*name, &b"value"[..]), ("SCHILY.xattr.security.capability", &capability)];
            builder.append_pax_extensions(records.into_iter().take(if kind.is_dir() { 1 } else { 2 })).unwrap();
        }
        let (mut header, data) = (tar::Header::new_ustar(), if kind.is_file() { rest } else { "" });
        let path = path.trim_start_matches('+');
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_link_name_literal(if kind.is_file() { "" } else { rest }).unwrap();
        header.set_entry_type(kind);
        header.set_size(data.len() as u64);
        header.set_mode([0o755, 0o4711, 0o1770][place as usize % 3]);
        header.set_uid(place * 1000);
        header.set_gid(place);
        header.set_mtime(1_000_000_000 + place);
        header.set_device_major(if kind == EntryType::Char { 1 } else { 0 }).unwrap();
        header.set_device_minor(if kind == EntryType::Char { 3 } else { 0 }).unwrap();
        header.set_cksum();
        builder.append(&header, data.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

/// One file that does not compress.
pub fn heavy_layer(name: &str, length: usize) -> Vec<u8> {
    let (mut builder, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_ustar());
    header.set_size(length as u64);
    builder.append_data(&mut header, name, &noise(1, length)[..]).unwrap();
    builder.into_inner().unwrap()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn digest(bytes: &[u8]) -> String {
    let sum = ring::digest::digest(&ring::digest::SHA256, bytes);
    sum.as_ref().iter().fold("sha256:".into(), |text, byte| format!("{text}{byte:02x}"))
}

#[derive(Clone, Default)]
pub struct Layout {
    pub blobs: BTreeMap<String, Vec<u8>>,
    /// Descriptors.
    pub tags: BTreeMap<String, Value>,
}

impl Layout {
    /// With one image, tagged `latest`.
    pub fn of(layers: &[Vec<u8>]) -> Self {
        let mut layout = Self::default();
        let image = layout.image(NATIVE, layers);
        layout.tags.insert("latest".into(), image);
        layout
    }

    pub fn blob(&mut self, kind: &str, bytes: Vec<u8>) -> Value {
        let descriptor = json!({ "mediaType": kind, "digest": digest(&bytes), "size": bytes.len() });
        self.blobs.insert(digest(&bytes), bytes);
        descriptor
    }

    pub fn image(&mut self, platform: &str, layers: &[Vec<u8>]) -> Value {
        self.altered_image(platform, layers, |_| ())
    }

    /// `alter` may change the configuration.
    pub fn altered_image(&mut self, platform: &str, layers: &[Vec<u8>], alter: impl FnOnce(&mut Value)) -> Value {
        let (architecture, variant) = platform.split_once('/').unwrap_or((platform, ""));
        let platform = json!({ "os": "linux", "architecture": architecture, "variant": variant });
        let mut configuration = platform.clone();
        configuration["config"] =
            json!({ "Cmd": ["sh", "-c", "a b"], "Env": ["A=1"], "User": "7", "Entrypoint": null });
        configuration["rootfs"] =
            json!({ "type": "layers", "diff_ids": Vec::from_iter(layers.iter().map(|it| digest(it))) });
        alter(&mut configuration);
        let configuration = self.blob("application/vnd.oci.image.config.v1+json", configuration.to_string().into());
        let layers = layers.iter().map(|tar| self.blob("application/vnd.oci.image.layer.v1.tar+gzip", gzip(tar)));
        let manifest = json!({ "schemaVersion": 2, "mediaType": MANIFEST, "config": configuration, "layers": Vec::from_iter(layers) });
        let mut descriptor = self.blob(MANIFEST, manifest.to_string().into());
        descriptor["platform"] = platform;
        descriptor
    }

    pub fn index(&mut self, images: &[Value]) -> Value {
        self.blob(INDEX, json!({ "schemaVersion": 2, "mediaType": INDEX, "manifests": images }).to_string().into())
    }

    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let named = |(tag, descriptor): (&String, &Value)| {
            let mut descriptor = descriptor.clone();
            descriptor["annotations"] = json!({ "org.opencontainers.image.ref.name": tag });
            descriptor
        };
        let index = json!({ "schemaVersion": 2, "manifests": Vec::from_iter(self.tags.iter().map(named)) });
        let top = [("index.json", index), ("oci-layout", json!({ "imageLayoutVersion": "1.0.0" }))];
        let blobs =
            self.blobs.iter().map(|(digest, bytes)| (format!("blobs/{}", digest.replace(':', "/")), bytes.clone()));
        blobs.chain(top.map(|(name, json)| (name.into(), json.to_string().into()))).collect()
    }

    /// Replaces the folder `name` beside the pool.
    pub fn write(&self, pool: &TestPool, name: &str) {
        _ = fs::remove_dir_all(pool.file(name));
        fs::create_dir_all(pool.file(&format!("{name}/blobs/sha256"))).unwrap();
        self.files().iter().for_each(|(path, bytes)| fs::write(Path::new(&pool.file(name)).join(path), bytes).unwrap());
    }
}

pub fn archive(files: &BTreeMap<String, Vec<u8>>) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (path, bytes) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        builder.append_data(&mut header, path, &bytes[..]).unwrap();
    }
    builder.into_inner().unwrap()
}

/// Layers that do all that layers can do.
pub fn tricky() -> Vec<Vec<u8>> {
    [
        "./; gone=1; +kept/; kept/a=a; tree/; tree/sub/; tree/sub/x=x; opaque/; opaque/old=1; opaque/sub/; \
         opaque/sub/old=2; opaque/listed/; opaque/listed/old=3; to-link/; to-link/f=f; to-file/; to-file/f=f; \
         to-folder=1; usr/; usr/lib/; lib->usr/lib; was-link->usr; +ping=p; null|; one=1; two=>one; again/; again/old=1",
        ".wh.gone; .wh.tree; .wh.never; nowhere/.wh.x; kept/; opaque/new=n; opaque/sub/new=n; opaque/listed/; \
         opaque/linked=>opaque/old; opaque/.wh..wh..opq; opaque/later=l; to-link->usr; to-file=file; to-folder/; \
         lib/through=t; was-link/; three=>one; two=own; mine=m; .wh.mine; again/; again/new=n; .wh.again",
        "",
        "to-link/lib/deep=d; lib/.wh.through; .wh.one; +gone=back",
    ]
    .map(layer)
    .into()
}
