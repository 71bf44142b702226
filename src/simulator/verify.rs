//! Holding one state of the disk against the five promises.

use super::machine::at_once;
use super::{Setting, Verdict, Workload, ensure, must};
use crate::check::check_device;
use crate::device::simulated::{Image, SimulatedDisk};
use crate::fs::driver::{Driver, Settings};
use crate::fs::{CheckReport, Engine};

async fn undamaged(disk: &SimulatedDisk) -> Verdict<CheckReport> {
    let report = must("check", check_device(&disk.device()).await)?;
    ensure!(report.damage.is_empty(), "the checker finds damage: {}", report.damage[0]);
    let leaks = report.leaked_bytes + report.leaked_inodes + report.leaked_references;
    ensure!(!report.clean || leaks == 0, "the pool says that it is clean, and has leaks: {report:?}");
    Ok(report)
}

async fn open(disk: &SimulatedDisk) -> Verdict<Engine> {
    must("open", Driver::open(disk.device(), Settings::new(4 << 20)).await).map(Engine::without_thread)
}

/// With `sweep`, it goes on to see that the sweep takes back every leak, and nothing else.
pub(super) fn verify<W: Workload>(image: Image, setting: &Setting, model: &W, sweep: bool) -> Verdict<W> {
    let disk = SimulatedDisk::new(image, setting.traits);
    at_once(async {
        undamaged(&disk).await?;
        let engine = open(&disk).await?;
        let found = model.observe(&engine).await?;
        if sweep {
            let swept = async {
                for _ in 0..3 {
                    must("settle", engine.settle().await)?;
                    if engine.status().sweep.is_some() {
                        must("sweep", engine.driver().sweep().await)?;
                    }
                }
                must("close", engine.close().await)?;
                ensure!(undamaged(&disk).await?.clean, "the pool still calls for a sweep");
                found.observe(&open(&disk).await?).await
            };
            swept.await.map_err(|violation| format!("after the sweep: {violation}"))?;
        }
        Ok(found)
    })
}

/// A clean stop leaks nothing of its own, and its totals are exact.
pub(super) fn verify_clean_stop(image: Image, setting: &Setting, stopped: &Engine) -> Verdict {
    let (disk, status) = (SimulatedDisk::new(image, setting.traits), stopped.status());
    let report = at_once(undamaged(&disk))?;
    let (said, found) = ((status.used, status.volumes), (report.used_bytes, report.volumes));
    ensure!(report.clean == status.sweep.is_none(), "a clean stop left {report:?}");
    ensure!(!report.clean || said == found, "status has {said:?} used bytes and volumes, and the checker {found:?}");
    Ok(())
}
