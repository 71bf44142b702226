//! Requests about one repository, with whatever proof its registry asks for.

use parking_lot::Mutex;

use super::challenge::Challenge;
use super::http::{Answer, Http, Request};
use super::reference::Reference;
use super::retry::Failure;
use super::roots::roots_for;
use super::{credentials, login};

pub(crate) struct Registry {
    http: Http,
    image: Reference,
    base: String,
    /// What the last challenge was answered with.
    authorization: Mutex<Option<String>>,
}

impl Registry {
    pub fn new(image: Reference, plain_http: bool) -> Self {
        let scheme = if plain_http { "http" } else { "https" };
        let base = format!("{scheme}://{}/v2/{}", image.server(), image.repository);
        Self { http: Http::new(roots_for(&image.host), plain_http), image, base, authorization: Mutex::default() }
    }

    /// One try, which gives a successful answer of about `size` bytes. A token that has run out is renewed.
    pub(super) fn get(&self, path: &str, headers: &[(&str, &str)], size: u64) -> Result<Answer, Failure> {
        let url = &format!("{}/{path}", self.base);
        let send = || {
            let authorization = self.authorization.lock().clone();
            self.http.send(&Request { url, headers, authorization: authorization.as_deref(), form: None, size })
        };
        let (mut answer, mut advice) = (send()?, String::new());
        // A server to which we were sent on must not be able to ask for the credentials.
        if answer.status() == 401 && !answer.is_from_elsewhere {
            let challenges: Vec<_> = answer.headers("www-authenticate").flat_map(Challenge::parse_all).collect();
            let credentials = credentials::find(&self.image)?;
            advice = login::advice(&self.image, credentials.as_ref());
            if let Some(authorization) = login::answer(&self.http, &challenges, &self.image, credentials.as_ref())? {
                *self.authorization.lock() = Some(authorization);
                answer = send()?;
            }
        }
        match answer.status() {
            200 | 206 => Ok(answer),
            401 | 403 => Err(answer.into_failure(&advice)),
            404 if path.starts_with("manifests/") => Err(answer.into_failure("; check the image's name and tag")),
            _ => Err(answer.into_failure("")),
        }
    }
}
