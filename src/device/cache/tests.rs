//! The cache's bound, its policy, and its promise under real threads.

use super::*;

fn bytes_of(page: u64) -> Range<u64> {
    page * PAGE as u64..(page + 1) * PAGE as u64
}

/// Returns whether it was a hit.
fn touch(cache: &ReadCache, page: u64) -> bool {
    let is_hit = cache.read(bytes_of(page), |_, found| assert!(found == [page as u8; PAGE]));
    if !is_hit {
        cache.fill(cache.expect(bytes_of(page)), &[page as u8; PAGE]);
    }
    is_hit
}

#[test]
fn one_scan_pushes_out_nothing_that_is_read_again() {
    let cache = ReadCache::new(1000 * BYTES_PER_PAGE, true);
    for round in 0..2 {
        assert!((0..800).all(|page| touch(&cache, page) == (round == 1)));
    }
    assert!((10_000..30_000).all(|page| !touch(&cache, page)));
    assert!((0..800).all(|page| touch(&cache, page)));
    assert_eq!(cache.bytes(), 1000 * BYTES_PER_PAGE as u64);
    // What is in use now takes over in time.
    (0..6).for_each(|_| (1000..1800).for_each(|page| _ = touch(&cache, page)));
    assert!((1000..1800).all(|page| touch(&cache, page)));
}

#[test]
fn parts_of_pages_are_served_and_not_kept() {
    let (cache, data) = (ReadCache::new(1 << 20, true), Vec::from_iter((0..12_288).map(|at| (at / 100) as u8)));
    cache.fill(cache.expect(512..12_800), &data);
    let mut found = vec![0; 5120];
    assert!(
        cache.read(4608..9728, |at, part| found[at..][..part.len()].copy_from_slice(part)) && found == data[4096..9216]
    );
    assert!(!cache.read(512..1024, |_, _| ()) && !cache.read(12_288..12_800, |_, _| ()));
}

#[test]
fn no_reader_sees_less_than_the_last_write_that_had_ended() {
    let cache = ReadCache::new(6 * BYTES_PER_PAGE, true);
    let (device, ended): ([AtomicU64; 8], [AtomicU64; 8]) = Default::default();
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (cache, device, ended, mut rng) = (&cache, &device, &ended, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..20_000 {
                    let page = rng.usize(..8);
                    let (bytes, least) = (bytes_of(page as u64), ended[page].load(SeqCst));
                    let check = |_, found: &[u8]| assert!(u64::from_le_bytes(found[..8].try_into().unwrap()) >= least);
                    if rng.u8(..8) == 0 {
                        let version = device[page].fetch_add(1, SeqCst) + 1;
                        cache.forget(bytes);
                        ended[page].fetch_max(version, SeqCst);
                    } else if !cache.read(bytes.clone(), check) {
                        let (expected, version) = (cache.expect(bytes), device[page].load(SeqCst));
                        std::thread::yield_now();
                        cache.fill(expected, &version.to_le_bytes().repeat(PAGE / 8));
                    }
                }
            });
        }
    });
}
