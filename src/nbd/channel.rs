//! The handshake's byte stream, which may turn into TLS midway.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};

use crate::export::net::Stream;

pub(super) struct Channel {
    stream: Stream,
    pub tls: Option<Box<ServerConnection>>,
}

impl Channel {
    pub(super) fn new(stream: Stream) -> Self {
        Self { stream, tls: None }
    }

    pub(super) async fn start_tls(&mut self, config: Arc<ServerConfig>) -> io::Result<&ServerConnection> {
        let tls = self.tls.insert(Box::new(ServerConnection::new(config).map_err(io::Error::other)?));
        while tls.is_handshaking() {
            take_records(&self.stream, tls).await?;
        }
        Ok(tls)
    }

    pub(super) async fn read(&mut self, limit: usize) -> io::Result<Vec<u8>> {
        let Some(tls) = &mut self.tls else { return self.stream.read(limit).await };
        let mut bytes = vec![0; limit];
        loop {
            match tls.reader().read(&mut bytes) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => take_records(&self.stream, tls).await?,
                count => {
                    bytes.truncate(count?);
                    return Ok(bytes);
                }
            }
        }
    }

    pub(super) async fn write_all(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return self.stream.write_all(bytes).await };
        for part in bytes.chunks(32 << 10) {
            tls.writer().write_all(part)?;
            send_records(&self.stream, tls).await?;
        }
        Ok(())
    }

    pub(super) async fn say_goodbye(&mut self) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return Ok(()) };
        tls.send_close_notify();
        send_records(&self.stream, tls).await
    }
}

async fn take_records(stream: &Stream, tls: &mut ServerConnection) -> io::Result<()> {
    let bytes = stream.read(4096).await?;
    let (mut rest, mut verdict) = (&bytes[..], Ok(()));
    while !rest.is_empty() && verdict.is_ok() && tls.read_tls(&mut rest)? > 0 {
        verdict = tls.process_new_packets().map(drop);
    }
    // After a failure this is the alert that tells the client why.
    let sent = send_records(stream, tls).await;
    verdict.map_err(|error| io::Error::new(ErrorKind::InvalidData, format!("TLS failed: {error}"))).and(sent)
}

async fn send_records(stream: &Stream, tls: &mut ServerConnection) -> io::Result<()> {
    let mut records = Vec::new();
    while tls.wants_write() {
        tls.write_tls(&mut records)?;
    }
    stream.write_all(records).await
}
