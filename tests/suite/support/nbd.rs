//! A raw NBD client, written from the specification and sharing nothing with the server. It can also misbehave.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISC: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const CACHE: u16 = 5;
pub const WRITE_ZEROES: u16 = 6;
pub const BLOCK_STATUS: u16 = 7;

pub const FUA: u16 = 1;
pub const NO_HOLE: u16 = 2;
pub const REQ_ONE: u16 = 8;
pub const FAST_ZERO: u16 = 16;

pub const EPERM: u32 = 1;
pub const EINVAL: u32 = 22;
pub const ENOSPC: u32 = 28;

pub const OPT_EXPORT_NAME: u32 = 1;
pub const OPT_ABORT: u32 = 2;
pub const OPT_LIST: u32 = 3;
pub const OPT_STARTTLS: u32 = 5;
pub const OPT_INFO: u32 = 6;
pub const OPT_GO: u32 = 7;
pub const OPT_STRUCTURED_REPLY: u32 = 8;
pub const OPT_LIST_META_CONTEXT: u32 = 9;
pub const OPT_SET_META_CONTEXT: u32 = 10;

pub const ERR_UNSUP: u32 = 1 << 31 | 1;
pub const ERR_POLICY: u32 = 1 << 31 | 2;
pub const ERR_INVALID: u32 = 1 << 31 | 3;
pub const ERR_TLS_REQD: u32 = 1 << 31 | 5;
pub const ERR_UNKNOWN: u32 = 1 << 31 | 6;
pub const ERR_TOO_BIG: u32 = 1 << 31 | 9;

/// An option's error type and text.
pub type Refused = (u32, String);

/// The answer to one request, with its chunks put together.
#[derive(Debug, Default)]
pub struct Answer {
    pub cookie: u64,
    pub error: u32,
    pub message: String,
    pub data: Vec<u8>,
    /// For each context id, the lengths and flags.
    pub status: Vec<(u32, Vec<(u32, u32)>)>,
}

pub struct Client {
    pub stream: UnixStream,
    pub size: u64,
    pub flags: u16,
    structured: bool,
    /// The cookie, command, offset and length of each request that awaits its answer, and the answer so far.
    pending: std::collections::HashMap<u64, (u16, u64, u32, Answer)>,
    cookie: u64,
}

/// A child that another thread is just starting has a copy of the socket, so a close alone may not hang up.
impl Drop for Client {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(std::net::Shutdown::Both);
    }
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn counted(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

impl Client {
    /// Through the greeting, with these client flags. Any stream socket will do.
    pub fn greet(stream: UnixStream, flags: u32) -> Self {
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.set_write_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut client = Self { stream, size: 0, flags: 0, structured: false, pending: Default::default(), cookie: 0 };
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.put(&flags.to_be_bytes());
        client
    }

    /// Ready to haggle.
    pub fn connect(socket: &Path) -> Self {
        Self::greet(UnixStream::connect(socket).unwrap(), 3)
    }

    /// In transmission with simple replies, as the kernel is.
    #[track_caller]
    pub fn simple(socket: &Path, export: &str) -> Self {
        let mut client = Self::connect(socket);
        client.go(export).unwrap();
        client
    }

    /// In transmission with structured replies and these contexts.
    #[track_caller]
    pub fn structured(socket: &Path, export: &str, contexts: &[&str]) -> Self {
        let mut client = Self::connect(socket);
        client.option(OPT_STRUCTURED_REPLY, b"").unwrap();
        assert_eq!(client.contexts(OPT_SET_META_CONTEXT, export, contexts).unwrap().len(), contexts.len());
        client.go(export).unwrap();
        client
    }

    #[track_caller]
    pub fn put(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    #[track_caller]
    pub fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// The server must close, and send nothing more.
    #[track_caller]
    pub fn assert_closed(mut self) {
        let outcome = self.stream.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(outcome, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{outcome:?}");
    }

    pub fn send_option(&mut self, option: u32, data: &[u8]) {
        self.put(&[b"IHAVEOPT", &option.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), data].concat());
    }

    /// The data of each reply before the acknowledgement.
    pub fn option(&mut self, option: u32, data: &[u8]) -> Result<Vec<Vec<u8>>, Refused> {
        self.send_option(option, data);
        let mut replies = Vec::new();
        loop {
            let head = self.take(20);
            assert_eq!((number(&head[..8]), number(&head[8..12])), (0x3e889045565a9, option.into()));
            let (kind, data) = (number(&head[12..16]) as u32, self.take(number(&head[16..]) as usize));
            if kind == 1 {
                self.structured |= option == OPT_STRUCTURED_REPLY;
                return Ok(replies);
            } else if kind >> 31 == 1 {
                assert!(data.ends_with(b"."), "nbd-client drops a refusal's last byte");
                return Err((kind, String::from_utf8(data).unwrap()));
            }
            replies.push(data);
        }
    }

    /// The exports' names, sorted.
    pub fn list(&mut self) -> Vec<String> {
        let mut names: Vec<_> = self.option(OPT_LIST, b"").unwrap().iter().map(|reply| name_in(reply)).collect();
        names.sort();
        names
    }

    pub fn contexts(&mut self, option: u32, export: &str, queries: &[&str]) -> Result<Vec<String>, Refused> {
        let mut data = [counted(export), (queries.len() as u32).to_be_bytes().into()].concat();
        data.extend(queries.iter().flat_map(|query| counted(query)));
        Ok(self.option(option, &data)?.iter().map(|reply| name_in(reply)).collect())
    }

    /// INFO or GO, asking for these kinds of information. Returns all replies.
    pub fn ask(&mut self, option: u32, export: &str, wishes: &[u16]) -> Result<Vec<Vec<u8>>, Refused> {
        let mut data = counted(export);
        data.extend([wishes.len() as u16].iter().chain(wishes).flat_map(|field| field.to_be_bytes()));
        let replies = self.option(option, &data)?;
        let facts = replies.iter().find(|reply| reply.starts_with(&[0, 0])).unwrap();
        (self.size, self.flags) = (number(&facts[2..10]), number(&facts[10..]) as u16);
        Ok(replies)
    }

    pub fn go(&mut self, export: &str) -> Result<(), Refused> {
        self.ask(OPT_GO, export, &[]).map(drop)
    }

    pub fn is_read_only(&self) -> bool {
        self.flags & 2 != 0
    }

    /// A request's header, for the caller to send.
    pub fn header(&mut self, command: u16, flags: u16, offset: u64, length: u32) -> Vec<u8> {
        self.cookie += 1;
        self.pending
            .insert(self.cookie, (command, offset, length, Answer { cookie: self.cookie, ..Answer::default() }));
        let start = [&0x25609513_u32.to_be_bytes()[..], &flags.to_be_bytes(), &command.to_be_bytes()].concat();
        [&start[..], &self.cookie.to_be_bytes(), &offset.to_be_bytes(), &length.to_be_bytes()].concat()
    }

    /// Sends a request without a payload, and returns its cookie.
    pub fn send(&mut self, command: u16, flags: u16, offset: u64, length: u32) -> u64 {
        let header = self.header(command, flags, offset, length);
        self.put(&header);
        self.cookie
    }

    pub fn send_write(&mut self, flags: u16, offset: u64, data: &[u8]) -> u64 {
        let cookie = self.send(WRITE, flags, offset, data.len() as u32);
        self.put(data);
        cookie
    }

    /// The next answer to be complete. A cookie that is not awaited fails the test.
    pub fn receive(&mut self) -> Answer {
        loop {
            let head = self.take(16);
            let cookie = number(&head[8..]);
            let (command, offset, length, mut answer) = self.pending.remove(&cookie).expect("a stray cookie");
            if number(&head[..4]) == 0x67446698 {
                assert!(!self.structured || command != READ && command != BLOCK_STATUS);
                answer.error = number(&head[4..8]) as u32;
                answer.data = self.take(if command == READ && answer.error == 0 { length as usize } else { 0 });
                return answer;
            }
            assert!(self.structured && number(&head[..4]) == 0x668e33ef);
            let body_length = number(&self.take(4)) as usize;
            let body = self.take(body_length);
            match number(&head[6..8]) {
                0 => assert!(body.is_empty() && head[5] == 1),
                1 => {
                    assert!(body.len() > 8 && number(&body[..8]) == offset + answer.data.len() as u64);
                    answer.data.extend_from_slice(&body[8..]);
                }
                5 => {
                    let extents =
                        body[4..].chunks(8).map(|pair| (number(&pair[..4]) as u32, number(&pair[4..]) as u32));
                    answer.status.push((number(&body[..4]) as u32, extents.collect()));
                }
                0x8001 => {
                    assert_eq!(number(&body[4..6]) as usize, body.len() - 6);
                    (answer.error, answer.message) = (number(&body[..4]) as u32, name_in(&body[2..]));
                }
                kind => panic!("a chunk of type {kind}"),
            }
            if head[5] & 1 == 1 {
                assert!(command != READ || answer.error != 0 || answer.data.len() == length as usize);
                return answer;
            }
            self.pending.insert(cookie, (command, offset, length, answer));
        }
    }

    pub fn call(&mut self, command: u16, flags: u16, offset: u64, length: u32) -> Answer {
        self.send(command, flags, offset, length);
        self.receive()
    }

    /// The next answer must be a success.
    #[track_caller]
    pub fn success(&mut self) -> Answer {
        let answer = self.receive();
        assert_eq!(answer.error, 0, "{}", answer.message);
        answer
    }

    #[track_caller]
    pub fn run(&mut self, command: u16, flags: u16, offset: u64, length: u32) -> Answer {
        self.send(command, flags, offset, length);
        self.success()
    }

    #[track_caller]
    pub fn read(&mut self, offset: u64, length: usize) -> Vec<u8> {
        self.run(READ, 0, offset, length as u32).data
    }

    #[track_caller]
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        self.send_write(0, offset, data);
        self.success();
    }

    /// Says goodbye, and waits until the server has let go of the volume.
    #[track_caller]
    pub fn disconnect(mut self) {
        self.send(DISC, 0, 0, 0);
        self.assert_closed();
    }
}

/// The text after a 32-bit field.
fn name_in(reply: &[u8]) -> String {
    String::from_utf8(reply[4..].to_vec()).unwrap()
}
