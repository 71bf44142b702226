//! A small HTTP server on loopback, which is also a proxy to itself.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use super::build::Layout;

#[derive(Clone, Debug, Default)]
pub struct Request {
    /// Such as `GET /path`.
    pub line: String,
    headers: Vec<(String, String)>,
    pub body: String,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    fn read(stream: &mut BufReader<TcpStream>) -> Option<Self> {
        stream.fill_buf().ok()?.first().filter(|first| first.is_ascii_uppercase())?;
        let mut lines = stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let line = lines.next()?.rsplit_once(' ')?.0.to_owned();
        let headers = lines.filter_map(|line| line.split_once(": ").map(|(name, value)| (name.into(), value.into())));
        let mut request = Self { line, headers: headers.collect(), body: String::new() };
        stream.take(request.header("content-length").parse().unwrap_or(0)).read_to_string(&mut request.body).ok()?;
        Some(request)
    }
}

/// `headers` has whole lines.
pub fn reply(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n", body.len());
    [head.as_bytes(), body].concat()
}

/// What a plain registry answers.
pub fn serve(layout: &Layout, request: &Request) -> Vec<u8> {
    let name = request.line.rsplit('/').next().unwrap();
    let digest = layout.tags.get(name).map_or(name, |descriptor| descriptor["digest"].as_str().unwrap());
    let start = request.header("range").trim_start_matches("bytes=").trim_end_matches('-').parse::<usize>();
    match (layout.blobs.get(digest), start) {
        (None, _) => reply(404, "", br#"{"errors":[{"message":"not\nhere"}]}"#),
        (Some(blob), Ok(start)) => {
            reply(206, &format!("Content-Range: bytes {start}-{}/{}\r\n", blob.len() - 1, blob.len()), &blob[start..])
        }
        (Some(blob), _) => reply(200, &format!("Docker-Content-Digest: {digest}\r\n"), blob),
    }
}

pub struct Mock {
    pub address: String,
    log: Arc<Mutex<Vec<Request>>>,
    has_ended: Arc<AtomicBool>,
}

impl Mock {
    pub fn start(mut answer: impl FnMut(&Request) -> Vec<u8> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self {
            address: listener.local_addr().unwrap().to_string(),
            log: Arc::default(),
            has_ended: Arc::default(),
        };
        let (log, has_ended) = (mock.log.clone(), mock.has_ended.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !has_ended.load(SeqCst)) {
                let mut stream = BufReader::new(stream);
                let bytes = loop {
                    let Some(request) = Request::read(&mut stream) else { break reply(400, "", b"") };
                    log.lock().unwrap().push(request.clone());
                    if !request.line.starts_with("CONNECT") {
                        break answer(&request);
                    }
                    _ = stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\n\r\n");
                };
                _ = stream.get_mut().write_all(&bytes);
            }
        });
        mock
    }

    pub fn image(&self) -> String {
        format!("docker://{}/team/app", self.address)
    }

    /// Those since the last call.
    pub fn requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.log.lock().unwrap())
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.has_ended.store(true, SeqCst);
        _ = TcpStream::connect(&self.address);
    }
}
