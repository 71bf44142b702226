//! Reading metadata pages into the cache.

use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;

use super::Driver;
use crate::fs::error::{Error, Result};
use crate::runtime::{Buffer, OnDrop};
use crate::softdep::{PAGE, PageAddress, PageId};

const MOST_PAGES_AT_ONCE: usize = 64;

/// The pages that one operation had to read. They stay cached until it ends, so it ends in any cache.
pub(super) struct Pins<'a> {
    driver: &'a Driver,
    pages: Vec<(PageAddress, u64)>,
    /// A page may have been freed since the operation asked for it. Only a second failure is believed.
    failed_once: Option<PageId>,
}

impl<'a> Pins<'a> {
    pub(super) fn new(driver: &'a Driver) -> Self {
        Self { driver, pages: Vec::new(), failed_once: None }
    }
}

impl Drop for Pins<'_> {
    fn drop(&mut self) {
        if !self.pages.is_empty() {
            self.driver.mutate(|state| self.pages.drain(..).for_each(|pin| state.store.cache_mut().unpin(pin)));
        }
    }
}

impl Driver {
    /// Reads `pages`, or waits for whoever does. Only a failure of the first is an error.
    pub(super) async fn load(&self, mut pages: Vec<PageId>, pins: &mut Pins<'_>) -> Result<()> {
        let Some(&needed) = pages.first() else { return Ok(()) };
        pages.truncate(MOST_PAGES_AT_ONCE);
        self.mutate(|state| {
            pages.retain(|page| state.store.cache_mut().begin_load(page.address));
            pins.pages.extend(state.store.cache_mut().pin(needed.address));
        });
        if pages.is_empty() {
            self.progress.until(|| !self.peek().store.cache().is_loading(needed.address)).await;
            return Ok(());
        }
        let give_up = OnDrop(|| {
            self.mutate(|state| pages.iter().for_each(|&page| _ = state.store.cache_mut().finish_load(page, None)));
            self.progress.notify();
        });
        let reads =
            join_all(pages.iter().map(|page| self.device.read(page.address.byte(), Buffer::recycled(PAGE)))).await;
        give_up.disarm();
        let outcome = self.mutate(|state| {
            let mut outcome = Ok(());
            self.pages_loaded.fetch_add(pages.len() as u64, Relaxed);
            for (&page, read) in pages.iter().zip(&reads) {
                if !state.store.cache_mut().finish_load(page, read.as_deref().ok())
                    && page == needed
                    && pins.failed_once.replace(page) == Some(page)
                {
                    outcome = Err(match read {
                        Ok(_) => Error::damaged(format_args!("{page} fails verification")),
                        Err(error) => Error::device("read", page.address.byte(), error),
                    });
                }
                pins.pages.extend(state.store.cache_mut().pin(page.address));
            }
            outcome
        });
        self.progress.notify();
        outcome
    }
}
