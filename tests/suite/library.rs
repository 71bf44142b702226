//! The library on a real file, with real rings and threads.

use std::pin::pin;
use std::task::Poll;

use softpool::{Buffer, Content, InitOptions, Location, OpenOptions, Pool, Volume, block_on};

const MIB: usize = 1 << 20;

fn with_pool(work: impl FnOnce(&Pool)) {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (location, mut options) = (Location::from(folder.path().join("pool")), InitOptions::default());
    options.size = Some(1 << 30);
    block_on(Pool::init(&location, &options)).unwrap();
    let pool = block_on(Pool::open(&location, &OpenOptions::default())).unwrap();
    block_on(pool.create("v", 16 * MIB as u64, Content::Empty)).unwrap();
    work(&pool);
    block_on(pool.close()).unwrap();
    drop(pool);
    let report = block_on(softpool::check(&location, false)).unwrap();
    assert!(report.clean && report.damage.is_empty() && report.leaked_bytes + report.leaked_inodes == 0, "{report:?}");
}

#[test]
fn pieces_of_any_size_and_alignment_are_read_and_written_in_order() {
    with_pool(|pool| {
        let (volume, mut rng) = (block_on(pool.attach("v", None)).unwrap(), fastrand::Rng::with_seed(1));
        let mut model = vec![0; 16 * MIB];
        for round in 0..60 {
            // More pieces than one system call takes, too.
            let (unit, most) = [(4096, 8), (512, 40), (1, 9), (4096, 1500)][round % 4];
            let shape = |rng: &mut fastrand::Rng| {
                let sizes = (0..rng.usize(most * 3 / 4..=most))
                    .map(|_| unit * rng.usize(if unit == 1 { 0..9000 } else { 1..2 }));
                let pieces: Vec<Buffer> = sizes.collect::<Vec<_>>().into_iter().map(Buffer::zeroed).collect();
                (rng.usize(..8 * MIB) / unit * unit, pieces)
            };
            let joined = |pieces: &[Buffer]| pieces.iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat();

            let (offset, mut pieces) = shape(&mut rng);
            pieces.iter_mut().for_each(|piece| piece.fill(rng.u8(1..)));
            let (outcome, pieces) = block_on(volume.write_from(offset as u64, pieces));
            outcome.unwrap();
            let written = joined(&pieces);
            model[offset..][..written.len()].copy_from_slice(&written);

            let (offset, mut pieces) = shape(&mut rng);
            pieces.iter_mut().for_each(|piece| piece.fill(0xEE));
            let (outcome, pieces) = block_on(volume.read_into(offset as u64, pieces));
            outcome.unwrap();
            assert!(model[offset..].starts_with(&joined(&pieces)), "round {round}");
            if round % 7 == 0 {
                block_on(pool.snapshot(&format!("v@{round}"))).unwrap();
            }
        }
        let (outcome, pieces) = block_on(volume.read_into(16 * MIB as u64 - 1, vec![vec![7u8; 2]]));
        assert!(outcome.is_err() && pieces == [[7, 7]]);
        assert!(*block_on(volume.read(0, 16 * MIB)).unwrap() == model);
    });
}

/// Drops `future` if it has not ended after so many polls.
async fn give_up<T>(mut polls: u32, future: impl Future<Output = softpool::Result<T>>) {
    let mut future = pin!(future);
    let outcome = std::future::poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Pending if polls == 0 => Poll::Ready(Ok(())),
        polled => {
            polls = polls.saturating_sub(1);
            polled.map(|outcome| outcome.map(drop))
        }
    });
    outcome.await.unwrap();
}

/// Each round gives up on something, and then writes what the lane must hold.
async fn impatient_lane(pool: &Pool, volume: &Volume, lane: u8) -> Vec<u8> {
    let (mut rng, start, mut model) =
        (fastrand::Rng::with_seed(lane.into()), u64::from(lane) * MIB as u64, vec![0; MIB]);
    for round in 0..150 {
        let (at, length, polls) = (rng.usize(..MIB / 2) / 512 * 512, rng.usize(1..300) * 512, rng.u32(..4));
        let offset = start + at as u64;
        match rng.u8(..6) {
            0 => give_up(polls, volume.flush()).await,
            1 => give_up(polls, volume.trim(offset, length as u64)).await,
            2 => give_up(3 * polls, pool.snapshot(&format!("v@{lane}-{round}"))).await,
            3 => give_up(polls, async { volume.read_into(offset, vec![Buffer::zeroed(length)]).await.0 }).await,
            _ => give_up(polls, volume.write(offset, vec![0xEE; length][..].into())).await,
        }
        model[at..][..length].fill(round);
        volume.write(offset, model[at..][..length].into()).await.unwrap();
    }
    model
}

#[test]
fn threads_that_drop_their_futures_lose_nothing_and_hold_up_nobody() {
    with_pool(|pool| {
        let volume = &block_on(pool.attach("v", None)).unwrap();
        let lane = |lane: u8| match lane % 2 {
            0 => block_on(impatient_lane(pool, volume, lane)),
            // Another executor, whose I/O goes through helper threads.
            _ => tokio::runtime::Builder::new_current_thread()
                .build()
                .unwrap()
                .block_on(impatient_lane(pool, volume, lane)),
        };
        let models = std::thread::scope(|scope| {
            [0, 1, 2, 3].map(|at| scope.spawn(move || lane(at))).map(|lane| lane.join().unwrap())
        });
        assert!(*block_on(volume.read(0, 4 * MIB)).unwrap() == models.concat());
    });
}
