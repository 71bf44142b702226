//! The parser against streams that no sender makes.

use zstd::bulk::Compressor;

use super::chunk::{self, Extent};
use super::records::{CHUNK, END, HEADER};
use super::{Incoming, Sealer, Summary, header};
use crate::volume::{Identity, Manifest};

const SIZE: u64 = 4 << 20;

fn manifest() -> Manifest {
    Manifest {
        identity: Identity(1),
        base: None,
        volume: "v".into(),
        tag: "a".into(),
        size: SIZE,
        created: 2,
        labels: [("key".into(), "value".into())].into(),
        volume_created: 1,
        volume_labels: <_>::default(),
    }
}

fn sealed(records: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let mut sealer = Sealer::default();
    let mut stream = sealer.preamble();
    for (kind, body) in records {
        let (head, tail) = sealer.seal(*kind, body);
        stream.extend([&head, body, &tail[..]].concat());
    }
    stream
}

fn chunk(bytes: std::ops::Range<u64>, data_length: usize) -> (u32, Vec<u8>) {
    let extents = [Extent { bytes, has_data: true }];
    (CHUNK, chunk::encode(&extents, &vec![7; data_length], &mut Compressor::default()).unwrap())
}

fn stream(manifest: &Manifest, middle: &[(u32, Vec<u8>)]) -> Vec<u8> {
    sealed(&[&[(HEADER, header::encode(manifest))], middle, &[(END, Vec::new())]].concat())
}

#[track_caller]
fn assert_refused(stream: &[u8], why: &str) {
    let refusal = Incoming::open(stream).and_then(Incoming::verify).unwrap_err().to_string();
    assert!(refusal.contains(why), "{refusal}");
}

#[test]
fn every_cut_and_every_changed_byte_is_refused_with_its_cause() {
    let whole = stream(&manifest(), &[chunk(0..512, 512), chunk(4096..8192, 4096)]);
    let summary = Summary { data: 4608, zeroed: 0, length: whole.len() as u64 };
    assert_eq!(Incoming::open(&*whole).and_then(Incoming::verify).unwrap(), (manifest(), summary));
    for place in 0..whole.len() {
        assert_refused(&whole[..place], if place == 0 { "empty" } else { "cut short" });
        let mut changed = whole.clone();
        changed[place] ^= 0x10;
        assert_refused(&changed, if (8..12).contains(&place) { "has version" } else { "damaged" });
    }
    assert_refused(&whole.repeat(2), "more follows");
}

#[test]
fn a_whole_record_cannot_be_left_out() {
    let chunks = [chunk(0..512, 512), chunk(512..1024, 512)];
    let mut cut = stream(&manifest(), &chunks);
    let (length, end) = (chunks[1].1.len() + 16, cut.len() - 16);
    cut.drain(end - length..end);
    assert_refused(&cut, "fails its checksum");
}

#[test]
fn lies_under_valid_checksums_are_refused() {
    for (records, why) in [
        (vec![chunk(SIZE..SIZE + 512, 512)], "out of place"),
        (vec![chunk(512..u64::MAX - 511, 512)], "out of place"),
        (vec![chunk(1..513, 512)], "out of place"),
        (vec![chunk(0..1024, 1024), chunk(512..1024, 512)], "out of place"),
        (vec![chunk(0..SIZE, SIZE as usize)], "claims 4194304 bytes"),
        (vec![chunk(0..512, SIZE as usize)], "does not decompress"),
        (vec![chunk(0..1024, 512)], "less data"),
        (vec![(CHUNK, vec![0xff; 4])], "claims 4294967295 extents"),
        (vec![(CHUNK, vec![0; 3 << 20])], "has kind 2"),
        (vec![(9, Vec::new())], "has kind 9"),
        (vec![(HEADER, header::encode(&manifest()))], "second header"),
    ] {
        assert_refused(&stream(&manifest(), &records), why);
    }
    assert_refused(&sealed(&[(END, Vec::new())]), "no header");
    for (lie, why) in [
        (Manifest { tag: "a/b".into(), ..manifest() }, "no valid tag"),
        (Manifest { volume: "v@w".into(), ..manifest() }, "no valid tag"),
        (Manifest { size: u64::MAX, ..manifest() }, "impossible size"),
        (Manifest { created: u64::MAX, ..manifest() }, "impossible"),
        (Manifest { labels: [("replica=0".into(), "".into())].into(), ..manifest() }, "no valid label key"),
        (Manifest { volume_labels: [("k".into(), "x".repeat(70_000))].into(), ..manifest() }, "exceed the limits"),
    ] {
        assert_refused(&stream(&lie, &[]), why);
    }
}
