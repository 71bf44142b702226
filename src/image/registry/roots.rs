//! The certificates that a registry's may come from.

use std::path::PathBuf;

use ureq::tls::{Certificate, PemItem, RootCerts, parse_pem};

use super::credentials::configuration_folder;

/// The system's, and those that docker and podman keep for this host.
pub(super) fn roots_for(host: &str) -> RootCerts {
    let system = rustls_native_certs::load_native_certs().certs;
    let mut roots: Vec<_> = system.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
    let folders = [Some("/etc/docker".into()), Some("/etc/containers".into())];
    let folders = folders.into_iter().chain([configuration_folder().map(|folder| folder.join("containers"))]).flatten();
    let entries = folders.flat_map(|folder: PathBuf| folder.join("certs.d").join(host).read_dir()).flatten().flatten();
    let files = entries.map(|entry| entry.path()).filter(|path| path.extension().is_some_and(|ending| ending == "crt"));
    for pem in files.flat_map(std::fs::read) {
        for item in parse_pem(&pem).map_while(Result::ok) {
            if let PemItem::Certificate(certificate) = item {
                roots.push(certificate);
            }
        }
    }
    roots.into()
}
