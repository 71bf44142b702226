//! Answering a registry's challenge: with a password, or with a token from the server that it names.

use serde::Deserialize;

use super::challenge::Challenge;
use super::credentials::Credentials;
use super::http::{Http, Request};
use super::reference::Reference;
use super::retry::Failure;
use crate::image::problem::refusal;

const MAX_ANSWER: u64 = 1 << 20;

#[derive(Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
}

/// What to say after a refusal.
pub(super) fn advice(image: &Reference, credentials: Option<&Credentials>) -> String {
    let which =
        if credentials.is_some() { "the stored credentials do not open it" } else { "no credentials are stored" };
    format!("; {which}: check the name, or run `docker login {}`, or podman's or skopeo's", image.host)
}

/// The value for the header `Authorization`, if there is any to try.
pub(super) fn answer(
    http: &Http,
    challenges: &[Challenge],
    image: &Reference,
    credentials: Option<&Credentials>,
) -> Result<Option<String>, Failure> {
    let offered = |scheme| challenges.iter().find(|challenge| challenge.scheme == scheme);
    match (offered("bearer"), offered("basic"), credentials) {
        (Some(challenge), ..) => Ok(Some(format!("Bearer {}", token(http, challenge, image, credentials)?))),
        (None, Some(_), Some(Credentials::Basic(header))) => Ok(Some(header.clone())),
        _ => Ok(None),
    }
}

fn token(
    http: &Http,
    challenge: &Challenge,
    image: &Reference,
    credentials: Option<&Credentials>,
) -> Result<String, Failure> {
    let realm = challenge.get("realm").ok_or_else(|| refusal("the registry wants a token, and does not say whose"))?;
    // Not the challenge's scope: that could ask for the right to push.
    let scope = format!("repository:{}:pull", image.repository);
    let mut fields = Vec::from_iter(challenge.get("service").map(|service| ("service", service)));
    fields.push(("scope", &scope));
    let answer = if let Some(Credentials::RefreshToken(token)) = credentials {
        fields.extend([("grant_type", "refresh_token"), ("refresh_token", token), ("client_id", "softpool")]);
        http.send(&Request { url: realm, form: Some(&encoded(&fields)), ..Request::default() })?
    } else {
        let url = &format!("{realm}{}{}", if realm.contains('?') { '&' } else { '?' }, encoded(&fields));
        let authorization = if let Some(Credentials::Basic(header)) = credentials { Some(&**header) } else { None };
        http.send(&Request { url, authorization, ..Request::default() })?
    };
    if answer.status() != 200 {
        return Err(answer.into_failure(&advice(image, credentials)));
    }
    let grant = serde_json::from_slice::<Grant>(&answer.into_bytes(MAX_ANSWER)?).ok();
    let token =
        grant.and_then(|grant| [grant.token, grant.access_token].into_iter().flatten().find(|it| !it.is_empty()));
    Ok(token.ok_or_else(|| refusal("the registry's token server answers without a token"))?)
}

fn encoded(fields: &[(&str, &str)]) -> String {
    let escape = |byte: u8| match byte {
        b'-' | b'.' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let field = |(key, value): &(&str, &str)| format!("{key}={}", value.bytes().map(escape).collect::<String>());
    fields.iter().map(field).collect::<Vec<_>>().join("&")
}
