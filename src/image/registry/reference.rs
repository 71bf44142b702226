//! An image's name in a registry: `[HOST[:PORT]/]PATH[:TAG][@DIGEST]`.

use std::io;

use crate::image::digest::Digest;
use crate::image::problem::refusal;

pub(super) const HUB: &str = "docker.io";
const HUB_API: &str = "registry-1.docker.io";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Reference {
    /// With its port, if it has one.
    pub(super) host: String,
    pub(super) repository: String,
    tag: String,
    pub digest: Option<Digest>,
}

/// Docker Hub has three names.
pub(super) fn canonical(host: &str) -> &str {
    if [HUB_API, "index.docker.io"].contains(&host) { HUB } else { host }
}

fn consists_of(text: &str, marks: &str) -> bool {
    !text.is_empty() && text.chars().all(|each| each.is_ascii_alphanumeric() || marks.contains(each))
}

impl Reference {
    pub fn parse(text: &str) -> io::Result<Self> {
        let fault = |why: &str| refusal(format!("it is no name of an image: {why}"));
        let (name, digest) = match text.split_once('@') {
            Some((name, digest)) => (name, Some(Digest::try_from(digest.to_owned()).map_err(|why| fault(&why))?)),
            None => (text, None),
        };
        let (name, tag) = name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).unwrap_or((name, "latest"));
        let is_host = |first: &str| first.contains(['.', ':']) || first == "localhost";
        let (host, path) = name.split_once('/').filter(|(first, _)| is_host(first)).unwrap_or((HUB, name));
        let is_part = |part: &str| {
            let is_letter = |each: char| each.is_ascii_alphanumeric();
            consists_of(part, "._-") && part.starts_with(is_letter) && part.ends_with(is_letter)
        };
        if !consists_of(host, ".-:[]") {
            return Err(fault("its registry is no HOST or HOST:PORT"));
        }
        if !path.split('/').all(is_part) || path.contains(char::is_uppercase) || path.len() > 255 {
            return Err(fault("its path may have small letters and digits, with . _ - or / between them"));
        }
        if !consists_of(tag, "._-") || tag.starts_with(['.', '-']) || tag.len() > 128 {
            return Err(fault("its tag may have up to 128 letters, digits, . _ and -"));
        }
        let host = canonical(&host.to_ascii_lowercase()).to_owned();
        let repository = if host == HUB && !path.contains('/') { format!("library/{path}") } else { path.into() };
        Ok(Self { host, repository, tag: tag.into(), digest })
    }

    /// What to ask the registry for. A digest overrides a tag.
    pub fn version(&self) -> String {
        self.digest.as_ref().map_or_else(|| self.tag.clone(), Digest::to_string)
    }

    pub(super) fn server(&self) -> &str {
        if self.host == HUB { HUB_API } else { &self.host }
    }
}

#[cfg(test)]
mod tests {
    use super::Reference;

    #[test]
    fn names_are_completed_as_docker_does() {
        let digest = format!("sha256:{}", "a".repeat(64));
        for (text, expected) in [
            ("debian", "registry-1.docker.io library/debian latest"),
            ("debian:13", "registry-1.docker.io library/debian 13"),
            ("index.docker.io/debian:13", "registry-1.docker.io library/debian 13"),
            ("some/one__a-b.c", "registry-1.docker.io some/one__a-b.c latest"),
            ("localhost/a", "localhost a latest"),
            ("localhost:5000", "registry-1.docker.io library/localhost 5000"),
            ("[::1]:5000/a/b/c:V_1.0", "[::1]:5000 a/b/c V_1.0"),
            (&format!("Example.test/a:1@{digest}"), &format!("example.test a {digest}")),
        ] {
            let parsed = Reference::parse(text).unwrap();
            assert_eq!(format!("{} {} {}", parsed.server(), parsed.repository, parsed.version()), expected);
        }
        for text in
            ["", "Debian", "a/../b", "a//b", "a:", "a:b?c", "a@sha256:12", "a.test/", "a b.test/c", "u:p@a.test/b"]
        {
            assert!(Reference::parse(text).is_err(), "{text}");
        }
    }
}
