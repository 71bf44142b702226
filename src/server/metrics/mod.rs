//! Just enough HTTP to hand the metrics over.

mod reading;

use std::convert::Infallible;
use std::io;
use std::rc::Rc;

use prometheus_client::registry::Registry;
use reading::Reading;

use super::daemon::Daemon;
use crate::Pool;
use crate::export::net::{Door, Io, Listener, Stopping, Terms, Visit};
use crate::export::{Activity, FrontEnd, Origin};

const MAX_SCRAPERS: usize = 8;
const MAX_REQUEST: usize = 8 << 10;

#[derive(Clone)]
pub(super) struct Scrapes {
    door: Rc<Door>,
    daemon: Rc<Daemon>,
}

impl Scrapes {
    pub(super) fn new(io: Io, daemon: Rc<Daemon>, listener: Option<Listener>) -> io::Result<Self> {
        Ok(Self { door: Door::new(io, listener)?.into(), daemon })
    }

    async fn answer(&self, visit: &Visit, origin: &Origin) -> io::Result<()> {
        let (stream, mut request) = (self.door.stream(visit, origin)?, Vec::new());
        while !is_whole(&request) {
            request.extend(stream.read(1024).await?);
        }
        stream.write_all(respond(&request, &self.daemon.pool, &self.daemon.activity)).await
    }
}

impl FrontEnd for Scrapes {
    type Connection = Infallible;

    async fn run(&self, _: impl Fn(Infallible) + Clone + 'static, stopping: &Stopping) {
        let (scrapes, terms) =
            (self.clone(), || Terms { limit: MAX_SCRAPERS, inside: 0, ..self.daemon.exports.terms() });
        self.door.keep(stopping, terms, async move |visit, origin| drop(scrapes.answer(visit, &origin).await)).await;
    }
}

/// Whether enough of an HTTP request has come to answer it.
fn is_whole(request: &[u8]) -> bool {
    request.len() > MAX_REQUEST || request.windows(3).any(|end| end == b"\n\r\n" || end.ends_with(b"\n\n"))
}

fn respond(request: &[u8], pool: &Pool, activity: &Activity) -> Vec<u8> {
    let mut words = request.split(|byte| b" ?".contains(byte));
    let (status, kind, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics" | b"/")) => {
            let (mut registry, mut text) = (Registry::with_prefix("softpool"), String::new());
            registry.register_collector(Box::new(Reading::new(pool.status(), activity.snapshot())));
            match prometheus_client::encoding::text::encode(&mut text, &registry) {
                Ok(()) => ("200 OK", "application/openmetrics-text; version=1.0.0", text),
                Err(error) => ("500 Internal Server Error", "text/plain", error.to_string()),
            }
        }
        _ => ("404 Not Found", "text/plain", "Try GET /metrics\n".into()),
    };
    let head = format!("Content-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close", body.len());
    format!("HTTP/1.1 {status}\r\n{head}\r\n\r\n{body}").into_bytes()
}
