//! Adding a record: splits of leaves and index nodes, and growth at the root.

use super::error::Outcome;
use super::index::{write_index, write_leaf};
use super::path::{Frame, Path};
use super::{Error, Pair, ROOT, Refusal, Side};
use crate::node::{NodeNumber, NodeWrite};

impl<S: NodeWrite + ?Sized> Path<'_, &mut S> {
    /// Adds a record before the path's place, and leaves the path on it.
    pub fn insert(&mut self, pair: Pair<'_>) -> Outcome<(), S> {
        self.check_order(pair.0)?;
        if self.format.insert(&mut self.leaf.bytes, &mut self.leaf.slots, self.at, pair) {
            return self.save_leaf();
        }
        self.split_leaf(pair)
    }

    pub fn save_leaf(&mut self) -> Outcome<(), S> {
        self.access.write(self.leaf.node, self.leaf.bytes.clone()).map_err(Error::Store)
    }

    /// Checks that `key` sorts between the neighbours of the path's place.
    fn check_order(&mut self, key: &[u8]) -> Outcome<(), S> {
        let follows = match self.at {
            0 => self.side_of_leaf(key)? != Side::Left,
            at => self.format.compare(self.leaf.key(at - 1), key).is_le(),
        };
        // The gap between two records can span the ranges of several leaves.
        while !self.is_on_record() && self.side_of_next_leaf(key)? == Side::Right {
            self.next_leaf()?;
        }
        let precedes = !self.is_on_record() || self.format.compare(key, self.leaf.key(self.at)).is_le();
        if follows && precedes { Ok(()) } else { Err(Refusal::Order.into()) }
    }

    fn split_leaf(&mut self, pair: Pair<'_>) -> Outcome<(), S> {
        let mut spare = self.allocate_for_split()?;
        let (format, new_node) = (self.format, take(&mut spare)?);
        // Keys that arrive in order never return to a node, so it stays full.
        let appending =
            format.description().compact && !self.is_on_record() && !self.frames.iter().any(Frame::has_next);
        let mut pairs: Vec<_> = self.leaf.pairs().collect();
        pairs.insert(self.at, pair);
        let cut = if appending { self.at } else { middle(&pairs, |record| format.space(record)) };
        let entry = format.description().entry(&format.separator(pairs[cut - 1].0, pairs[cut].0), new_node);
        let left = write_leaf(self.access, format, self.leaf.node, &pairs[..cut])?;
        let right = write_leaf(self.access, format, new_node, &pairs[cut..])?;
        let follow = self.at >= cut;
        (self.leaf, self.at) = if follow { (right, self.at - cut) } else { (left, self.at) };
        self.leaves_left += 1;
        self.add_child(entry, follow, appending, spare)
    }

    /// Takes every node that a split needs before anything changes, so that a refusal leaves the tree whole.
    fn allocate_for_split(&mut self) -> Outcome<Vec<NodeNumber>, S> {
        let (sizes, node_size) = (self.format.description(), self.access.node_size());
        let is_full = |frame: &&Frame| frame.children == sizes.fan_out(node_size, frame.node == ROOT);
        let mut needed = 1 + self.frames.iter().rev().take_while(is_full).count();
        if needed > self.frames.len() {
            if self.frames.len() > sizes.max_levels {
                return Err(Refusal::Full.into());
            }
            // The root's entries move down to a new node, which splits in turn if it is no roomier.
            needed += usize::from(sizes.fan_out(node_size, true) == sizes.fan_out(node_size, false));
        }
        let nodes: Vec<_> =
            (0..needed).map(|_| self.access.allocate()).collect::<Result<_, _>>().map_err(Error::Store)?;
        if !nodes.iter().all(|&node| sizes.can_point_to(node)) {
            nodes.into_iter().rev().try_for_each(|node| self.access.free(node)).map_err(Error::Store)?;
            return Err(Refusal::Full.into());
        }
        Ok(nodes)
    }

    /// Adds `entry` after the path's leaf, splitting upwards. With `follow`, the path goes through it.
    fn add_child(
        &mut self,
        mut entry: Vec<u8>,
        mut follow: bool,
        appending: bool,
        mut spare: Vec<NodeNumber>,
    ) -> Outcome<(), S> {
        let (format, sizes) = (self.format, self.format.description());
        let mut level = self.frames.len() - 1;
        loop {
            let Frame { node, at, children } = self.frames[level];
            let is_full = children == sizes.fan_out(self.access.node_size(), node == ROOT);
            if is_full && node == ROOT {
                self.push_root_down(take(&mut spare)?)?;
                level += 1;
                continue;
            }
            let mut entries = self.index_at(level)?.entries().to_vec();
            let offset = (at + 1) * sizes.entry_size();
            entries.splice(offset..offset, entry);
            let (at, children) = (at + usize::from(follow), children + 1);
            if !is_full {
                self.frames[level].at = at;
                return self.set_entries(level, &entries);
            }
            let (cut, new_node) = (if appending { children - 1 } else { children / 2 }, take(&mut spare)?);
            let (left, right) = entries.split_at(cut * sizes.entry_size());
            write_index(self.access, format, node, &[], left)?;
            write_index(self.access, format, new_node, &[], right)?;
            follow = at >= cut;
            self.frames[level] = match follow {
                true => Frame { node: new_node, at: at - cut, children: children - cut },
                false => Frame { node, at, children: cut },
            };
            entry = sizes.entry(&right[..sizes.key_size], new_node);
            level -= 1;
        }
    }

    /// Makes the tree taller. The root stays node 0, with `node` as its only child.
    fn push_root_down(&mut self, node: NodeNumber) -> Outcome<(), S> {
        let entries = self.index_at(0)?.entries().to_vec();
        write_index(self.access, self.format, node, &[], &entries)?;
        self.frames[0].node = node;
        self.frames.insert(0, Frame { node: ROOT, at: 0, children: 1 });
        self.set_entries(0, &self.format.description().first_entry(node))
    }

    /// Rewrites the index node at `level`. The root also takes its height from the path.
    pub fn set_entries(&mut self, level: usize, entries: &[u8]) -> Outcome<(), S> {
        let (sizes, node) = (self.format.description(), self.frames[level].node);
        let mut gap = Vec::new();
        if node == ROOT {
            gap.extend_from_slice(&self.access.read(ROOT).map_err(Error::Store)?[..sizes.root_gap]);
            self.format.set_levels(&mut gap, self.frames.len() - 1);
        }
        self.frames[level].children = entries.len() / sizes.entry_size();
        write_index(self.access, self.format, node, &gap, entries)
    }
}

fn take(spare: &mut Vec<NodeNumber>) -> Result<NodeNumber, Refusal> {
    spare.pop().ok_or(Refusal::Full)
}

/// Where to cut two or more records so that the halves take about the same space.
fn middle(pairs: &[Pair<'_>], space: impl Fn(&[u8]) -> usize) -> usize {
    let total: usize = pairs.iter().map(|(_, record)| space(record)).sum();
    let mut before = 0;
    let cut = pairs.iter().take_while(|(_, record)| {
        before += space(record);
        2 * before <= total + space(record)
    });
    cut.count().clamp(1, pairs.len() - 1)
}
