//! One HTTP request, through its redirects.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::Value;
use ureq::http::{self, Uri};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, Body};

use super::proxy::proxy_for;
use super::retry::Failure;
use crate::image::problem::{excerpt, read_at_most, refusal};
use crate::size::shown;

const MAX_REDIRECTS: usize = 10;
const SILENCE: Duration = Duration::from_secs(30);
/// An answer must come at least this fast, in bytes a second, after a time of grace.
const SLOWEST: u64 = 32 << 10;

pub(super) struct Http {
    agent: Agent,
    allows_plain: bool,
}

#[derive(Default)]
pub(super) struct Request<'a> {
    pub url: &'a str,
    pub headers: &'a [(&'a str, &'a str)],
    /// It goes only to the server that `url` names.
    pub authorization: Option<&'a str>,
    /// Makes it a POST, which follows no redirect.
    pub form: Option<&'a str>,
    /// About how long the answer is, where that may be much.
    pub size: u64,
}

pub(super) struct Answer {
    response: http::Response<Body>,
    server: String,
    /// Whether another server gave it than the one that was asked.
    pub is_from_elsewhere: bool,
}

fn server_of(url: &Uri) -> String {
    let host = url.host().unwrap_or_default().to_ascii_lowercase();
    let default = if url.scheme_str() == Some("https") { 443 } else { 80 };
    url.port_u16().filter(|&port| port != default).map_or_else(|| host.clone(), |port| format!("{host}:{port}"))
}

fn resolve(base: &Uri, location: &str) -> String {
    let (scheme, location) = (base.scheme_str().unwrap_or_default(), location.split('#').next().unwrap_or_default());
    let origin = format!("{scheme}://{}", server_of(base));
    match location {
        _ if location.split_once("://").is_some_and(|(start, _)| !start.contains(['/', '?'])) => location.into(),
        _ if location.starts_with("//") => format!("{scheme}:{location}"),
        _ if location.starts_with('/') => origin + location,
        _ if location.starts_with('?') => origin + base.path() + location,
        _ => format!("{origin}{}/{location}", base.path().rsplit_once('/').unwrap_or_default().0),
    }
}

impl Http {
    pub fn new(roots: RootCerts, allows_plain: bool) -> Self {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with only a C compiler")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let settings = Agent::config_builder()
            .tls_config(TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(provider).build())
            .user_agent(concat!("softpool/", env!("CARGO_PKG_VERSION")))
            .http_status_as_error(false)
            .max_redirects(0)
            .max_redirects_will_error(false)
            .proxy(None)
            .timeout_resolve(Some(SILENCE))
            .timeout_connect(Some(SILENCE))
            .timeout_send_request(Some(SILENCE))
            .timeout_recv_response(Some(SILENCE))
            .timeout_per_read(Some(SILENCE));
        Self { agent: settings.build().into(), allows_plain }
    }

    pub fn send(&self, request: &Request) -> Result<Answer, Failure> {
        let first = self.parse(request.url)?;
        let mut url = first.clone();
        for _ in 0..=MAX_REDIRECTS {
            let is_from_elsewhere = (url.scheme(), server_of(&url)) != (first.scheme(), server_of(&first));
            let response = self.exchange(&url, request, request.authorization.filter(|_| !is_from_elsewhere))?;
            let answer = Answer { response, server: server_of(&url), is_from_elsewhere };
            let is_redirect = matches!(answer.status(), 301..=303 | 307 | 308) && request.form.is_none();
            let Some(location) = answer.headers("location").next().filter(|_| is_redirect) else { return Ok(answer) };
            url = self.parse(&resolve(&url, location))?;
        }
        Err(refusal(format!("{} redirects more than {MAX_REDIRECTS} times", server_of(&first))).into())
    }

    /// A URL can hold a secret, so messages name only its server.
    fn parse(&self, url: &str) -> io::Result<Uri> {
        let url = url.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        let url = url.ok_or_else(|| refusal("the registry's address, or one that it gave, is no URL for HTTP"))?;
        if url.scheme_str() == Some("http") && !self.allows_plain {
            let server = excerpt(server_of(&url));
            return Err(refusal(format!("the registry points to {server} without TLS; --plain-http allows that")));
        }
        Ok(url)
    }

    fn exchange(
        &self,
        url: &Uri,
        request: &Request,
        authorization: Option<&str>,
    ) -> Result<http::Response<Body>, Failure> {
        let (proxy, time) = (proxy_for(url)?, SILENCE + Duration::from_secs((request.size / SLOWEST).min(1 << 24)));
        let way = proxy.as_ref().map(|proxy| format!(" through the proxy {}:{}", proxy.host(), proxy.port()));
        let headers = request.headers.iter().copied().chain(authorization.map(|value| ("authorization", value)));
        let sent = match request.form {
            None => {
                let get = headers.fold(self.agent.get(url), |get, (name, value)| get.header(name, value));
                get.config().proxy(proxy).timeout_recv_body(Some(time)).build().call()
            }
            Some(form) => {
                let post = self.agent.post(url).content_type("application/x-www-form-urlencoded");
                post.config().proxy(proxy).timeout_recv_body(Some(time)).build().send(form)
            }
        };
        sent.map_err(|error| {
            judge(error, &format!("cannot reach {}{}", excerpt(server_of(url)), way.unwrap_or_default()))
        })
    }
}

fn judge(error: ureq::Error, what: &str) -> Failure {
    let in_tls = match &error {
        ureq::Error::Rustls(error) => Some(error),
        ureq::Error::Io(error) => error.get_ref().and_then(|inner| inner.downcast_ref()),
        _ => None,
    };
    let why = match (in_tls, &error) {
        (Some(rustls::Error::InvalidMessage(_)), _) => "it does not speak TLS; for plain HTTP, add --plain-http".into(),
        (Some(error @ rustls::Error::InvalidCertificate(_)), _) => {
            format!("{error}; a private authority goes into /etc/containers/certs.d/HOST/ca.crt, or SSL_CERT_FILE")
        }
        (Some(error), _) => error.to_string(),
        (None, ureq::Error::Timeout(_)) => return Failure::Silence(format!("{what}: it is silent, or too slow")),
        (None, ureq::Error::Io(error)) => return Failure::Passing(format!("{what}: {}", excerpt(error)), None),
        (None, ureq::Error::ConnectionFailed) => return Failure::Passing(what.into(), None),
        (None, error) => error.to_string(),
    };
    Failure::Final(refusal(format!("{what}: {}", excerpt(why))))
}

/// For an error while an answer's body is read.
pub(super) fn broken_off(error: io::Error) -> Failure {
    judge(error.into(), "the download broke off")
}

impl Answer {
    pub fn status(&self) -> u16 {
        self.response.status().as_u16()
    }

    pub fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        self.response.headers().get_all(name).into_iter().filter_map(|value| value.to_str().ok())
    }

    pub fn into_reader(self) -> impl Read + Send + use<> {
        self.response.into_body().into_reader()
    }

    pub fn into_bytes(self, most: u64) -> Result<Vec<u8>, Failure> {
        let mut bytes = Vec::new();
        if self.into_reader().take(most + 1).read_to_end(&mut bytes).map_err(broken_off)? as u64 > most {
            return Err(refusal(format!("the registry's answer is larger than {}", shown(most))).into());
        }
        Ok(bytes)
    }

    /// For an answer that is no success. `advice` ends the message if trying again is of no use.
    pub fn into_failure(self, advice: &str) -> Failure {
        let pause = self.headers("retry-after").next().and_then(|value| match value.parse() {
            Ok(seconds) => Some(Duration::from_secs(seconds)),
            Err(_) => httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok(),
        });
        let (status, server) = (self.response.status(), excerpt(&self.server));
        let body = read_at_most(self.into_reader(), 64 << 10).unwrap_or_default();
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        let said = [&body["errors"][0]["message"], &body["details"]].into_iter().find_map(Value::as_str);
        let why = format!(
            "{server} answers {status}{}",
            said.map(|said| format!(" ({})", excerpt(said))).unwrap_or_default()
        );
        match status.as_u16() {
            408 | 429 | 500 | 502..=504 => Failure::Passing(why, pause),
            _ => Failure::Final(refusal(why + advice)),
        }
    }
}
