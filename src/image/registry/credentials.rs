//! The credentials that `podman login` and `docker login` store.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;

use super::reference::{HUB, Reference, canonical};
use crate::image::problem::{about, refusal};

/// The key under which Docker keeps the Hub's.
const HUB_URL: &str = "https://index.docker.io/v1/";
/// A helper gives this as the user's name beside a refresh token.
const TOKEN_USER: &str = "<token>";

#[derive(Clone)]
pub(super) enum Credentials {
    /// As the header `Authorization` has them.
    Basic(String),
    RefreshToken(String),
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stored {
    auths: Option<BTreeMap<String, Entry>>,
    cred_helpers: Option<BTreeMap<String, String>>,
    creds_store: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    auth: String,
    #[serde(alias = "Username")]
    username: String,
    #[serde(alias = "Secret")]
    password: String,
    identitytoken: String,
}

impl Entry {
    fn credentials(&self) -> Option<Credentials> {
        let basic = |encoded: &str| Credentials::Basic(format!("Basic {}", encoded.trim()));
        match self {
            Self { identitytoken, .. } if !identitytoken.is_empty() => {
                Some(Credentials::RefreshToken(identitytoken.clone()))
            }
            Self { auth, .. } if !auth.is_empty() => Some(basic(auth)),
            Self { password, .. } if password.is_empty() => None,
            Self { username, password, .. } if username == TOKEN_USER => {
                Some(Credentials::RefreshToken(password.clone()))
            }
            Self { username, password, .. } => Some(basic(&BASE64_STANDARD.encode(format!("{username}:{password}")))),
        }
    }
}

pub(super) fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

pub(super) fn configuration_folder() -> Option<PathBuf> {
    variable("XDG_CONFIG_HOME").or_else(|| Some(variable("HOME")?.join(".config")))
}

/// In the order in which podman reads them.
fn files() -> Vec<PathBuf> {
    if let Some(file) = variable("REGISTRY_AUTH_FILE") {
        return vec![file];
    }
    let session = match variable("XDG_RUNTIME_DIR") {
        Some(folder) => folder.join("containers/auth.json"),
        None => format!("/run/containers/{}/auth.json", nix::unistd::getuid()).into(),
    };
    let docker = variable("DOCKER_CONFIG").or_else(|| Some(variable("HOME")?.join(".docker")));
    let others =
        [configuration_folder().map(|it| it.join("containers/auth.json")), docker.map(|it| it.join("config.json"))];
    [session].into_iter().chain(others.into_iter().flatten()).collect()
}

/// The first that there are for an image.
pub(super) fn find(image: &Reference) -> io::Result<Option<Credentials>> {
    files().iter().find_map(|file| find_in(file, image).map_err(about(file.display())).transpose()).transpose()
}

fn find_in(file: &Path, image: &Reference) -> io::Result<Option<Credentials>> {
    let json = match std::fs::read(file) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied) => Vec::new(),
        json => json?,
    };
    if json.trim_ascii().is_empty() {
        return Ok(None);
    }
    // The parser's own message could quote a secret.
    let stored: Stored =
        serde_json::from_slice(&json).map_err(|error| refusal(format!("it is malformed in line {}", error.line())))?;
    let helper = stored.cred_helpers.iter().flatten().find(|(key, _)| scope_of(key) == image.host).map(|found| found.1);
    if let Some(helper) = helper.or(stored.creds_store.as_ref()).filter(|helper| !helper.is_empty()) {
        match ask_helper(helper, if image.host == HUB { HUB_URL } else { &image.host }) {
            Ok(None) => {}
            Ok(found) => return Ok(found),
            // A public image needs none.
            Err(error) => {
                tracing::warn!("cannot use docker-credential-{helper}, which {} names: {error}", file.display())
            }
        }
    }
    let name = format!("{}/{}/", image.host, image.repository);
    let entries = stored.auths.iter().flatten().filter_map(|(key, entry)| Some((scope_of(key), entry.credentials()?)));
    let fitting = entries.filter(|(scope, _)| name.starts_with(&format!("{scope}/")));
    Ok(fitting.max_by_key(|(scope, _)| scope.len()).map(|(_, credentials)| credentials))
}

/// The host, and any part of a repository's path, that a key stands for. The path of a URL does not count.
fn scope_of(key: &str) -> String {
    let bare = key.split_once("://").map_or(key, |(_, rest)| rest.split('/').next().unwrap_or(rest));
    match bare.trim_end_matches('/').split_once('/') {
        Some((host, path)) => format!("{}/{path}", canonical(host)),
        None => canonical(bare.trim_end_matches('/')).into(),
    }
}

fn ask_helper(helper: &str, server: &str) -> io::Result<Option<Credentials>> {
    let mut command = Command::new(format!("docker-credential-{helper}"));
    let mut child = command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    // Its answer tells whether it has heard.
    _ = child.stdin.take().map(|mut input| input.write_all(server.as_bytes()));
    let output = child.wait_with_output()?;
    match serde_json::from_slice::<Entry>(&output.stdout) {
        Ok(entry) if output.status.success() => Ok(entry.credentials()),
        _ if String::from_utf8_lossy(&output.stdout).contains("not found") => Ok(None),
        _ => Err(refusal(format!("it gave no credentials ({})", output.status))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_entry_wins() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let keys = [HUB_URL, "a.test", "a.test/team", "a.test/team/app", "http://b.test:5000/v2/"];
        let auths: BTreeMap<_, _> = keys.iter().map(|key| (key, BTreeMap::from([("auth", key)]))).collect();
        std::fs::write(&file, serde_json::json!({ "auths": auths }).to_string()).unwrap();
        let found = |name| match find_in(file.path(), &Reference::parse(name).unwrap()).unwrap() {
            Some(Credentials::Basic(header)) => keys.iter().position(|key| header == format!("Basic {key}")),
            _ => None,
        };
        let names = ["debian", "a.test/teams/x", "a.test/team/apple", "a.test/team/app:1", "b.test:5000/x"];
        assert_eq!(names.map(found), [0, 1, 2, 3, 4].map(Some));
        assert_eq!(["b.test/x", "a.test.evil.test/x", "a.test:1/x"].map(found), [None; 3]);
    }
}
