//! Which tasks are doing what for the others.

/// The jobs that only one task does at a time. Whoever needs one done, and finds it vacant, does it.
#[derive(Clone, Copy)]
pub(crate) enum Role {
    Writing,
    Refilling,
    Working,
    Ticking,
    /// Building or asking the reverse map.
    Mapping,
}

/// What any number of tasks may be doing.
#[derive(Clone, Copy)]
pub(crate) enum Crowd {
    /// Background tasks that are at work.
    Chores,
    /// Tasks that wait for a dependency. They write what is urgent themselves, which saves a thread hop.
    AwaitingWrites,
    /// Tasks that wait for work items. They likewise run those themselves.
    AwaitingWork,
}

#[derive(Default)]
pub(crate) struct Roles {
    taken: [bool; 5],
    crowds: [usize; 3],
    backing_off: bool,
    stopping: bool,
}

impl Roles {
    /// False if another task has it.
    pub(crate) fn take(&mut self, role: Role) -> bool {
        !std::mem::replace(&mut self.taken[role as usize], true)
    }

    pub(crate) fn vacate(&mut self, role: Role) {
        self.taken[role as usize] = false;
    }

    pub(crate) fn is_taken(&self, role: Role) -> bool {
        self.taken[role as usize]
    }

    pub(crate) fn join(&mut self, crowd: Crowd) {
        self.crowds[crowd as usize] += 1;
    }

    pub(crate) fn leave(&mut self, crowd: Crowd) {
        self.crowds[crowd as usize] -= 1;
    }

    pub(crate) fn has_any(&self, crowd: Crowd) -> bool {
        self.crowds[crowd as usize] > 0
    }

    /// Whether work items should run at full speed, and the background leave them to those who wait.
    pub(crate) fn is_work_awaited(&self) -> bool {
        self.has_any(Crowd::AwaitingWork) || self.stopping
    }

    /// Whether the background has met an error, such as a full host, and rests until the next tick.
    pub(crate) fn is_backing_off(&self) -> bool {
        self.backing_off
    }

    pub(crate) fn back_off(&mut self, backing_off: bool) {
        self.backing_off = backing_off;
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping
    }

    pub(crate) fn stop(&mut self) {
        self.stopping = true;
    }
}
