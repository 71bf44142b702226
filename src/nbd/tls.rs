//! Certificates: loading ours, and reading the names in a client's.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection};
use serde::{Deserialize, Serialize};

use super::protocol::TlsOffer;
use crate::Error;
use crate::export::settings::{in_any_case, invalid};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct TlsConfig {
    #[serde(deserialize_with = "in_any_case")]
    pub mode: Option<TlsMode>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TlsMode {
    Off,
    Optional,
    Required,
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub required: bool,
    pub verifies_clients: bool,
    pub(super) config: Arc<ServerConfig>,
}

fn unusable(path: &Path, role: &str, reason: impl Display) -> Error {
    invalid(format!("{}: cannot use it as {role}: {reason}", path.display()))
}

fn read_pem(path: &Path, role: &str) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let read = |file| std::io::Read::read_to_end(&mut std::io::Read::take(file, 4 << 20), &mut bytes);
    std::fs::File::open(path).and_then(read).map_err(|error| unusable(path, role, error))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

fn certificates(path: &Path, role: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read_pem(path, role)?).collect();
    found.ok().filter(|all| !all.is_empty()).ok_or_else(|| unusable(path, role, "it holds no valid PEM certificate"))
}

impl Tls {
    pub(super) fn offer(&self) -> TlsOffer {
        if self.required { TlsOffer::Required } else { TlsOffer::Optional }
    }

    pub(crate) fn load(settings: &TlsConfig) -> Result<Option<Self>, Error> {
        let (chain, key) = match (settings.mode, &settings.certificate, &settings.key) {
            (Some(TlsMode::Off), ..) => return Ok(None),
            (None, None, None) if settings.client_ca.is_none() => return Ok(None),
            (_, Some(chain), Some(key)) => (chain, key),
            _ => return Err(invalid("TLS needs a certificate and its key; give --tls-certificate and --tls-key")),
        };
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with only a C compiler")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| invalid(format!("cannot set up TLS: {error}")))?;
        let builder = match &settings.client_ca {
            None => builder.with_no_client_auth(),
            Some(path) => {
                const ROLE: &str = "the clients' authority";
                let mut roots = RootCertStore::empty();
                for certificate in certificates(path, ROLE)? {
                    roots.add(certificate).map_err(|error| unusable(path, ROLE, error))?;
                }
                let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build();
                builder.with_client_cert_verifier(verifier.map_err(|error| unusable(path, ROLE, error))?)
            }
        };
        let secret = PrivateKeyDer::from_pem_slice(&read_pem(key, "the TLS key")?)
            .map_err(|_| unusable(key, "the TLS key", "it holds no PEM private key without a passphrase"))?;
        let mut config = builder
            .with_single_cert(certificates(chain, "the TLS certificate")?, secret)
            .map_err(|error| unusable(chain, &format!("the certificate of {}", key.display()), error))?;
        // Connections last long, so resuming saves nothing; and some clients trip over late tickets.
        config.send_tls13_tickets = 0;
        let (required, verifies_clients) = (settings.mode != Some(TlsMode::Optional), settings.client_ca.is_some());
        Ok(Some(Self { required, verifies_clients, config: config.into() }))
    }
}

/// The common names and DNS names in the certificate that the client has proved to be its own.
pub(super) fn client_names(session: &ServerConnection) -> Vec<String> {
    let own = session.peer_certificates().and_then(<[_]>::first);
    let Some(certificate) = own.and_then(|der| webpki::EndEntityCert::try_from(der).ok()) else { return Vec::new() };
    common_names(certificate.subject()).chain(certificate.valid_dns_names()).map(String::from).collect()
}

/// A subject is a run of sets, each of sequences of an identifier and a value.
fn common_names(subject: &[u8]) -> impl Iterator<Item = &str> {
    const COMMON_NAME: &[u8] = &[85, 4, 3];
    der_values(subject).flat_map(der_values).filter_map(|attribute| {
        let mut parts = der_values(attribute);
        parts.next().filter(|&identifier| identifier == COMMON_NAME)?;
        str::from_utf8(parts.next()?).ok()
    })
}

/// The contents of consecutive DER values.
fn der_values(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = match *bytes {
            [_, length @ ..=0x7f, ref rest @ ..] | [_, 0x81, length, ref rest @ ..] => (length.into(), rest),
            [_, 0x82, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]).into(), rest),
            _ => return None,
        };
        let value;
        (value, bytes) = rest.split_at_checked(length)?;
        Some(value)
    })
}

#[cfg(test)]
mod tests {
    use super::common_names;

    #[test]
    fn only_a_common_name_counts() {
        let subject = b"\x31\x0a\x30\x08\x06\x03\x55\x04\x0a\x0c\x01O\x31\x0b\x30\x09\x06\x03\x55\x04\x03\x0c\x02ci";
        assert_eq!(common_names(subject).collect::<Vec<_>>(), ["ci"]);
        assert!((0..subject.len()).all(|end| common_names(&subject[..end]).count() == 0));
    }
}
