//! The dependency graph. One kind of edge serves every ordering rule: "only after that is durable".

use std::collections::VecDeque;

use slab::Slab;
use smallvec::SmallVec;

use super::PageAddress;
use super::schedule::{Delay, Schedule, Target};

/// Bounds the search for pages that are worth writing early.
const MOST_NODES_AHEAD: usize = 64;

/// Something that is not durable yet. It is a plain value, and stays valid after it has been met.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Dep {
    index: usize,
    serial: u64,
}

impl Dep {
    pub(crate) const MET: Self = Self { index: 0, serial: 0 };
}

enum Role<W> {
    /// Met when all that it needs is.
    Join,
    /// As `Join`, and then hands out a work item.
    Work(W),
    /// Waits for write-back to take it up, which it may once all that it needs is met.
    Gate(Target),
}

struct Node<W> {
    serial: u64,
    role: Role<W>,
    unmet: usize,
    urgent: bool,
    needs: SmallVec<[Dep; 2]>,
    dependents: SmallVec<[usize; 2]>,
}

pub(crate) struct Graph<W> {
    nodes: Slab<Node<W>>,
    serial: u64,
    edges: usize,
    barrier: Dep,
    pub schedule: Schedule,
    /// Work items whose prerequisites are durable.
    pub ready_work: VecDeque<W>,
}

impl<W> Graph<W> {
    pub(crate) fn new() -> Self {
        let (schedule, ready_work) = (Schedule::default(), VecDeque::new());
        Self { nodes: Slab::new(), serial: 0, edges: 0, barrier: Dep::MET, schedule, ready_work }
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// An estimate of the memory in use, with room for what the nodes' owners keep beside them.
    pub(crate) fn bytes(&self) -> usize {
        (self.nodes.len() + self.ready_work.len()) * 2 * size_of::<Node<W>>() + self.edges * 32
    }

    pub(crate) fn is_met(&self, dep: Dep) -> bool {
        self.nodes.get(dep.index).is_none_or(|node| node.serial != dep.serial)
    }

    /// Met when all of `deps` are.
    pub(crate) fn join(&mut self, deps: impl IntoIterator<Item = Dep>) -> Dep {
        let mut unmet: SmallVec<[Dep; 8]> = deps.into_iter().filter(|&dep| !self.is_met(dep)).collect();
        unmet.sort_unstable_by_key(|dep| dep.serial);
        unmet.dedup();
        match unmet[..] {
            [] => Dep::MET,
            [only] => only,
            _ => self.add(Role::Join, &unmet),
        }
    }

    /// Hands out `work` once `dep` is met.
    pub(crate) fn after(&mut self, dep: Dep, work: W) {
        if self.is_met(dep) {
            self.ready_work.push_back(work);
        } else {
            self.add(Role::Work(work), &[dep]);
        }
    }

    /// Stands for a change that `target` may write once `after` is met. See [`Self::pass`].
    pub(crate) fn gate(&mut self, target: Target, after: Dep, delay: Delay) -> Dep {
        if self.is_met(after) {
            self.schedule.later(target, delay);
        }
        self.add(Role::Gate(target), &[after])
    }

    /// Write-back has taken up `gate`: from now on it is met when `outcome` is.
    pub(crate) fn pass(&mut self, gate: Dep, outcome: Dep) {
        if self.is_met(gate) {
            return;
        }
        self.link(gate.index, outcome);
        let node = &mut self.nodes[gate.index];
        node.role = Role::Join;
        if node.unmet == 0 {
            self.resolve(gate.index);
        } else if node.urgent {
            self.hurry(outcome);
        }
    }

    /// Met when all requests that have completed by now are durable.
    pub(crate) fn barrier(&mut self) -> Dep {
        if self.is_met(self.barrier) {
            self.barrier = self.gate(Target::Barrier, Dep::MET, Delay::Barrier);
        }
        self.barrier
    }

    /// The barrier that a flush issued now will meet, if somebody waits for it or it is `due`.
    pub(crate) fn take_barrier(&mut self, due: bool) -> Option<Dep> {
        let wanted = !self.is_met(self.barrier) && (due || self.nodes[self.barrier.index].urgent);
        wanted.then(|| std::mem::take(&mut self.barrier))
    }

    /// Has write-back do all that `dep` needs as soon as it can, and nothing else.
    pub(crate) fn hurry(&mut self, dep: Dep) {
        let mut stack: SmallVec<[Dep; 16]> = SmallVec::from_slice(&[dep]);
        while let Some(dep) = stack.pop() {
            if self.is_met(dep) || self.nodes[dep.index].urgent {
                continue;
            }
            let node = &mut self.nodes[dep.index];
            node.urgent = true;
            stack.extend_from_slice(&node.needs);
            if let (Role::Gate(target), 0) = (&node.role, node.unmet) {
                self.schedule.at_once(*target);
            }
        }
    }

    /// Some of the pages that `dep` needs and that may be written now, in order. Nothing is hurried.
    pub(crate) fn writable_pages(&self, dep: Dep) -> Vec<PageAddress> {
        let (mut stack, mut pages) = (SmallVec::<[Dep; 16]>::from_slice(&[dep]), Vec::new());
        for _ in 0..MOST_NODES_AHEAD {
            let Some(dep) = stack.pop() else { break };
            match self.nodes.get(dep.index).filter(|node| node.serial == dep.serial) {
                Some(Node { role: Role::Gate(Target::Page(address)), unmet: 0, .. }) => pages.push(*address),
                Some(node) => stack.extend_from_slice(&node.needs),
                None => {}
            }
        }
        pages.sort_unstable();
        pages.dedup();
        pages
    }

    /// The work items that still wait, each with what it waits for.
    pub(crate) fn waiting_work(&self) -> impl Iterator<Item = (Dep, &W)> {
        self.nodes.iter().filter_map(|(index, node)| match &node.role {
            Role::Work(work) => Some((Dep { index, serial: node.serial }, work)),
            _ => None,
        })
    }

    /// Met when every change made so far is durable.
    pub(crate) fn everything(&mut self) -> Dep {
        let all: Vec<Dep> = self.nodes.iter().map(|(index, node)| Dep { index, serial: node.serial }).collect();
        self.join(all)
    }

    fn add(&mut self, role: Role<W>, needs: &[Dep]) -> Dep {
        self.serial += 1;
        let (serial, dependents) = (self.serial, SmallVec::new());
        let index =
            self.nodes.insert(Node { serial, role, unmet: 0, urgent: false, needs: SmallVec::new(), dependents });
        needs.iter().for_each(|&need| self.link(index, need));
        Dep { index, serial }
    }

    fn link(&mut self, index: usize, need: Dep) {
        if !self.is_met(need) {
            self.nodes[need.index].dependents.push(index);
            self.nodes[index].needs.push(need);
            self.nodes[index].unmet += 1;
            self.edges += 1;
        }
    }

    fn resolve(&mut self, index: usize) {
        let mut stack: SmallVec<[usize; 16]> = SmallVec::from_slice(&[index]);
        while let Some(index) = stack.pop() {
            let met = self.nodes.remove(index);
            self.edges -= met.dependents.len();
            if let Role::Work(work) = met.role {
                self.ready_work.push_back(work);
            }
            for index in met.dependents {
                let node = &mut self.nodes[index];
                node.unmet -= 1;
                match node.role {
                    _ if node.unmet > 0 => {}
                    Role::Gate(target) if node.urgent => self.schedule.at_once(target),
                    Role::Gate(target) => self.schedule.later(target, Delay::Short),
                    _ => stack.push(index),
                }
            }
        }
        if self.nodes.is_empty() && self.nodes.capacity() > 4096 {
            self.nodes = Slab::new();
        }
    }
}
