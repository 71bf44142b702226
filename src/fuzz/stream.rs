//! Streams of snapshots.

use crate::stream::{Incoming, Sealer};

fn parse(stream: &[u8]) {
    if let Ok((manifest, summary)) = Incoming::open(stream).and_then(Incoming::verify) {
        assert!(summary.data + summary.zeroed <= manifest.size && summary.length == stream.len() as u64);
    }
}

/// The input as a stream, and then as records that get valid checksums: each a kind, a length and that many bytes.
pub fn stream(mut input: &[u8]) {
    parse(input);
    let mut sealer = Sealer::default();
    let mut stream = sealer.preamble();
    while let Some((&[kind, length], rest)) = input.split_first_chunk() {
        let body;
        (body, input) = rest.split_at(rest.len().min(length.into()));
        let (head, tail) = sealer.seal(kind.into(), body);
        stream.extend([&head, body, &tail].concat());
    }
    parse(&stream);
}
