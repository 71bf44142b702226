//! The options in CEPH_ARGS that Ceph's tools take before they read any file. librados skips these.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;

#[derive(Debug, PartialEq)]
pub(super) struct EarlyArguments {
    /// With its type, as in `client.admin`.
    pub name: CString,
    pub cluster: Option<CString>,
    pub file: Option<CString>,
    pub reads_file: bool,
}

impl EarlyArguments {
    pub(super) fn from_environment() -> Result<Self, String> {
        Self::parse(std::env::var_os("CEPH_ARGS").unwrap_or_default().as_bytes())
    }

    fn parse(text: &[u8]) -> Result<Self, String> {
        let mut found = Self { name: c"client.admin".into(), cluster: None, file: None, reads_file: true };
        let mut words = text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        while let Some(word) = words.next() {
            let mut parts = word.splitn(2, |&byte| byte == b'=');
            let option = String::from_utf8_lossy(parts.next().unwrap_or_default()).replace('_', "-");
            let mut value = |prefix: &[u8]| {
                let value = parts.next().or_else(|| words.next());
                let value = value.and_then(|value| CString::new([prefix, value].concat()).ok());
                value.ok_or_else(|| format!("{option} in CEPH_ARGS needs a value"))
            };
            match option.as_str() {
                "--" => break,
                "--id" | "--user" => found.name = value(b"client.")?,
                "--name" | "-n" => found.name = value(b"")?,
                "--cluster" => found.cluster = Some(value(b"")?),
                "--conf" | "-c" => found.file = Some(value(b"")?),
                "--no-config-file" => found.reads_file = false,
                _ => {}
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> EarlyArguments {
        EarlyArguments::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn each_of_cephs_spellings_is_read() {
        for text in ["--id a", "--user=a", "--keyring k -n client.a", "--id b --name=client.a", "--id a -- --id b"] {
            assert_eq!(parse(text).name, c"client.a", "{text}");
        }
        for text in ["-c x=y_z --cluster far", "--cluster=far  --conf=x=y_z", "--conf b -c=x=y_z --cluster far"] {
            let found = parse(text);
            assert_eq!((found.cluster.as_deref(), found.file.as_deref()), (Some(c"far"), Some(c"x=y_z")), "{text}");
        }
        assert!(!parse("--no_config_file").reads_file);
        assert_eq!(parse("--key=--id --cluster-network 192.0.2.0/24"), parse(""));
        assert_eq!(EarlyArguments::parse(b"--id a --cluster"), Err("--cluster in CEPH_ARGS needs a value".into()));
    }
}
