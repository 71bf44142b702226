//! Turning dirty pages into writes, and completed writes into met dependencies.

use super::{Cache, Dep, PAGE, PageAddress, Rule};
use crate::runtime::Buffer;

const LONGEST_WRITE: usize = 64;

/// One write: neighbouring pages, each with the gate of the changes that it carries.
pub(crate) struct Outgoing {
    pub start: PageAddress,
    pub image: Buffer,
    gates: Vec<Dep>,
}

impl<W> Cache<W> {
    /// Copies out those of `addresses`, which are in order, that have something to write.
    pub(crate) fn begin_writes(&mut self, mut addresses: Vec<PageAddress>) -> Vec<Outgoing> {
        addresses.retain(|&address| {
            self.pages.contains_key(&address)
                && self.with_page(address, |page, graph| {
                    page.release_safe_changes(graph);
                    page.next_write.is_some()
                })
        });
        let runs = addresses.chunk_by(|left, right| left.plus(1) == *right).flat_map(|run| run.chunks(LONGEST_WRITE));
        runs.map(|run| self.begin_write(run)).collect()
    }

    fn begin_write(&mut self, run: &[PageAddress]) -> Outgoing {
        let (mut image, mut gates, seal) = (Buffer::recycled(run.len() * PAGE), Vec::new(), self.seal);
        for (&address, image) in run.iter().zip(image.chunks_exact_mut(PAGE)) {
            self.rollbacks += self.with_page(address, |page, _| {
                page.copy_out(image);
                seal.apply(page.id, image, page.damaged);
                gates.push(page.next_write.take().unwrap_or_default());
                page.in_flight = true;
                page.held.len() as u64
            });
        }
        Outgoing { start: run[0], image, gates }
    }

    /// A write has ended. If it failed, its pages are dirty again.
    pub(crate) fn finish_write(&mut self, write: Outgoing, succeeded: bool) {
        let barrier = self.graph.barrier();
        let durable = self.rules.order(Rule::BarrierAfterPages, barrier);
        for (gate, address) in write.gates.into_iter().zip((0..).map(|index| write.start.plus(index))) {
            let retry = self.pages.contains_key(&address).then(|| {
                self.with_page(address, |page, graph| {
                    page.in_flight = false;
                    (!succeeded).then(|| page.mark_dirty(graph))
                })
            });
            self.graph.pass(gate, retry.flatten().unwrap_or(durable));
        }
    }
}
