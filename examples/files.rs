//! The engine as a small file system: `cargo run --example files -- demo.img`.

use softpool::fs::Engine;
use softpool::{InitOptions, Location, OpenOptions, Result, ZeroMode};

async fn demonstrate(location: &Location) -> Result<()> {
    Engine::init(location, &InitOptions::default()).await?;
    let engine = Engine::open(location, &OpenOptions::default()).await?;
    let notes = engine.mkdir(&engine.root(), "notes").await?;

    // None of this waits for the disk, and a crash at any point leaves the pool consistent.
    let draft = engine.create(&notes, "draft").await?;
    draft.write(0, b"soft updates need no journal"[..].into()).await?;
    draft.zero(0, 5, ZeroMode::default()).await?;
    draft.truncate(12).await?;
    engine.rename(&notes, "draft", &notes, "final").await?;
    engine.link(&engine.root(), "shortcut", &draft).await?;
    draft.sync().await?;

    for name in engine.list(&notes, None, 10).await? {
        println!("notes/{} holds {:?}", name.escape_ascii(), String::from_utf8_lossy(&draft.read(5, 7).await?));
    }
    engine.unlink(&engine.root(), "shortcut").await?;
    engine.close().await
}

fn main() -> Result<()> {
    let path = std::env::args_os().nth(1).unwrap_or("demo.img".into());
    softpool::block_on(demonstrate(&Location::parse(path)))
}
