//! The experiment of the soft updates papers: create, copy and remove a tree of small files.

use std::time::Instant;

use futures_util::future::join_all;
use softpool::fs::{Engine, File};
use softpool::{Buffer, OpenOptions, Result};

use crate::{MIB, median, new_pool, table};

const FOLDERS: usize = 50;
const FILES_PER_FOLDER: usize = 100;
const ROUNDS: usize = 21;
/// The synchronous scheme is slow, and far from the others.
const SYNCHRONOUS_EVERY: usize = 10;
const PHASES: [&str; 5] = ["Create empty files", "Create 4 KiB files", "Copy", "Copy, one file at a time", "Remove"];

#[derive(Clone, Copy, PartialEq)]
enum Scheme {
    SoftUpdates,
    /// Each change of names waits until its writes are durable, in order, as in the classic fast file system.
    Synchronous,
    NoOrder,
}

struct Run {
    engine: Engine,
    scheme: Scheme,
}

impl Run {
    async fn ordered<T>(&self, directory: &File, change: impl Future<Output = Result<T>>) -> Result<T> {
        let result = change.await?;
        if self.scheme == Scheme::Synchronous {
            directory.sync().await?;
        }
        Ok(result)
    }

    async fn open(&self, directory: &File, name: &str) -> Result<File> {
        Ok(self.engine.lookup(directory, name).await?.expect("an earlier phase made it"))
    }

    /// Names are made one by one. The data of `together` files is then in flight at once, under every scheme: the
    /// papers' systems all delayed their data writes in a cache, and the engine has none.
    async fn build(
        &self,
        tree: &str,
        together: usize,
        content: impl AsyncFn(&str, &str) -> Result<Buffer>,
    ) -> Result<()> {
        let (engine, root) = (&self.engine, self.engine.root());
        let top = self.ordered(&root, engine.mkdir(&root, tree)).await?;
        for folder in (0..FOLDERS).map(|number| format!("folder-{number}")) {
            let (directory, mut files) = (self.ordered(&top, engine.mkdir(&top, &folder)).await?, Vec::new());
            for name in (0..FILES_PER_FOLDER).map(|number| format!("file-{number}")) {
                files.push((self.ordered(&directory, engine.create(&directory, &name)).await?, name));
            }
            let fill = async |(file, name): &(File, String)| {
                let data = content(&folder, name).await?;
                if data.is_empty() { Ok(()) } else { file.write(0, data).await }
            };
            for files in files.chunks(together) {
                join_all(files.iter().map(async |file| fill(file).await)).await.into_iter().collect::<Result<()>>()?;
            }
        }
        Ok(())
    }

    async fn remove(&self, parent: &File, name: &[u8]) -> Result<()> {
        let found = self.engine.lookup(parent, name).await?.expect("it was listed");
        if found.is_directory().await? {
            for child in self.engine.list(&found, None, usize::MAX).await? {
                Box::pin(self.remove(&found, &child)).await?;
            }
        }
        drop(found);
        self.ordered(parent, self.engine.unlink(parent, name)).await
    }

    async fn phase(&self, phase: usize) -> Result<()> {
        let root = self.engine.root();
        let copy = async |folder: &str, name: &str| {
            self.open(&self.open(&self.open(&root, "small").await?, folder).await?, name).await?.read(0, 4096).await
        };
        match phase {
            0 => self.build("empty", FILES_PER_FOLDER, async |_, _| Ok(Buffer::default())).await,
            1 => self.build("small", FILES_PER_FOLDER, async |_, _| Ok([7; 4096][..].into())).await,
            2 => self.build("copy", FILES_PER_FOLDER, copy).await,
            3 => self.build("slow copy", 1, copy).await,
            _ => self.remove(&root, b"small").await,
        }
    }
}

/// For each phase: milliseconds until all is durable and freed, device writes, and device flushes.
async fn measure(scheme: Scheme) -> Result<Vec<[f64; 3]>> {
    let ((_folder, location), mut options) = (new_pool(4096 * MIB).await?, OpenOptions::default());
    options.unordered = scheme == Scheme::NoOrder;
    let (run, mut figures) = (Run { engine: Engine::open(&location, &options).await?, scheme }, Vec::new());
    for phase in 0..PHASES.len() {
        let (before, start) = (run.engine.status(), Instant::now());
        run.phase(phase).await?;
        run.engine.settle().await?;
        let (time, after) = (start.elapsed().as_secs_f64() * 1e3, run.engine.status());
        figures.push([
            time,
            (after.device_writes - before.device_writes) as f64,
            (after.device_flushes - before.device_flushes) as f64,
        ]);
    }
    run.engine.close().await.map(|()| figures)
}

pub async fn run() -> Result<()> {
    let mut rounds: [Vec<Vec<[f64; 3]>>; 3] = Default::default();
    let mut schemes = [Scheme::SoftUpdates, Scheme::Synchronous, Scheme::NoOrder];
    for round in 0..ROUNDS {
        schemes.reverse();
        for scheme in schemes.into_iter().filter(|&it| it != Scheme::Synchronous || round % SYNCHRONOUS_EVERY == 0) {
            rounds[scheme as usize].push(measure(scheme).await?);
        }
    }
    let title = format!("{} files in {FOLDERS} folders: milliseconds / writes / flushes", FOLDERS * FILES_PER_FOLDER);
    table(
        &title,
        &[
            "Phase",
            "Soft updates",
            "Synchronous",
            "No ordering",
            "Faster than synchronous",
            "Fewer writes",
            "Time over no ordering",
        ],
    );
    for (phase, name) in PHASES.iter().enumerate() {
        let medians = |rounds: &Vec<Vec<[f64; 3]>>| {
            [0, 1, 2].map(|figure| median(rounds.iter().map(|round| round[phase][figure]).collect()))
        };
        let all @ [soft, synchronous, unordered] = rounds.each_ref().map(medians);
        let cells = all.map(|[time, writes, flushes]| format!("{time:.0} / {writes} / {flushes}")).join(" | ");
        let (speed, saved, excess) =
            (synchronous[0] / soft[0], 1.0 - soft[1] / synchronous[1], soft[0] / unordered[0] - 1.0);
        println!("| {name} | {cells} | {speed:.1}x | {:.0}% | {:+.0}% |", saved * 100.0, excess * 100.0);
    }
    Ok(())
}
