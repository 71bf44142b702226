//! The ordering rules by name, so that tests can take each away and watch the simulator fail.

/// What waits for what. Each says what a crash would break without it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    /// A pointer waits for its block's bitmap bit. Else the block could be given out twice.
    PointerAfterBitmap,
    /// A pointer to a reserved block waits for its zeroing. Else the device's past would show.
    PointerAfterZeroing,
    /// A pointer to a padded or copied block waits for its data. Else other bytes would show.
    PointerAfterData,
    /// A pointer to a patch waits for its data. Else other bytes would show.
    PatchAfterData,
    /// A pool gets patches only once its version is durable. Else an older release would serve what they hide.
    PatchAfterUpgrade,
    /// A patch goes only once the block beneath it is durably replaced or punched. Else older data would show.
    UnpatchAfterBlock,
    /// A patch goes only once what was written in place beneath it is durable. Else older data would show.
    UnpatchAfterData,
    /// A pointer to a new indirect block waits for that block. Else the map would lead into garbage.
    PointerAfterMapPage,
    /// A pointer to a copied indirect block waits for all that the original's pointers wait for.
    CopyAfterOriginal,
    /// A second pointer to a block waits for the raised share count. Else one owner could overwrite it.
    PointerAfterShareCount,
    /// A tree's inode switches only once the new nodes are durable. Else the tree would be torn.
    SwitchAfterNodes,
    /// The superblock counts a group only once it is set up.
    GroupAfterSetUp,
    /// A group counts an inode page only once it is set up.
    InodePageAfterSetUp,
    /// Space that a pool has grown by is used only once its new size is durable. Else bits could be set past its end.
    SpaceAfterGrowth,
    /// What a shrink cuts off is punched only once the new size is durable. Else the old size could show holes.
    PunchAfterShrink,
    /// A larger size waits for the zeroing of what lay past the old one. Else cut-off bytes could come back.
    GrowthAfterCleanTail,
    /// A tail that outgrows its fragments is copied only once writes to it have ended. Else they could be lost.
    CopyAfterDrain,
    /// An index entry waits for the raised id high-water mark. Else the id could be given out twice.
    IndexAfterHighWater,
    /// An index entry waits for its inode.
    IndexAfterInode,
    /// A directory entry waits for its inode and the raised link count.
    EntryAfterInode,
    /// A directory entry waits for its inode's bitmap bit.
    EntryAfterInodeBitmap,
    /// A directory entry waits for its index entry. Else a volume could have a name but no id.
    EntryAfterIndex,
    /// An inode points to its labels or snapshots only once their inode is durable.
    OwnerAfterSideInode,
    /// A snapshot's inode waits for all that the volume had been told before it.
    SnapshotAfterContents,
    /// A volume takes a received state only once the snapshot's name is durable. Else it could be there without it.
    SwitchAfterArrival,
    /// An anchor moves only once the name that it leaves is durable. Else a name that never was would count.
    AnchorAfterNaming,
    /// An entry is removed only once it is durably the anchor. Else its link would be counted for ever.
    RemovalAfterAnchor,
    /// A link count falls only once the entry's removal is durable. Else the entry could dangle.
    UnlinkAfterRemoval,
    /// A rename takes effect only once the new entry is durable. Else the file could lose its only name.
    RenameAfterNewEntry,
    /// The old entry of a rename goes only once the rename has taken effect durably.
    RemovalAfterRename,
    /// An inode is cleared only once its index entry's removal is durable.
    ClearAfterIndexRemoval,
    /// An inode's bit is freed, and the inode reused, only once it is durably cleared.
    InodeFreeAfterClear,
    /// A block is freed, or its share count lowered, only once the old pointer's removal is durable.
    FreeAfterRemoval,
    /// A block is freed only once no read or write that had found it is in flight.
    FreeAfterDrain,
    /// A page is freed only once no write of it is in flight. Else that could land on the next user's data.
    FreeAfterPageWrite,
    /// A block is reused only once its discard has completed. Else the discard could land on new data.
    ReuseAfterDiscard,
    /// A page counts as durable only after a flush that followed its write.
    BarrierAfterPages,
    /// A flush request ends with a barrier, which covers data written in place.
    BarrierOnSync,
    /// Opening flushes the device, since a killed process leaves writes that are not durable.
    BarrierOnOpen,
    /// Nothing changes before the superblock durably says that the pool is in use.
    ChangeAfterDirtyMark,
    /// The superblock says that the pool is clean only once all else is durable.
    CleanMarkAfterAll,
    /// The read cache forgets what has been written, zeroed or discarded. Else it serves old data, even another
    /// volume's.
    ForgetAfterChange,
}

/// The rules in force: all of them, but in tests.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rules {
    #[cfg(any(test, feature = "testing"))]
    removed: u64,
}

impl Rules {
    /// No write waits for another. What is kept guards I/O in flight, and gives durability by a flush.
    #[cfg(feature = "testing")]
    pub(crate) fn unordered() -> Self {
        use Rule::*;
        let kept = [
            CopyAfterDrain,
            FreeAfterDrain,
            FreeAfterPageWrite,
            ReuseAfterDiscard,
            BarrierAfterPages,
            BarrierOnSync,
            BarrierOnOpen,
            ChangeAfterDirtyMark,
            CleanMarkAfterAll,
            ForgetAfterChange,
        ];
        Self { removed: kept.into_iter().fold(u64::MAX, |removed, rule| removed & !(1 << rule as u8)) }
    }

    #[cfg(not(any(test, feature = "testing")))]
    pub(crate) const fn has(self, _: Rule) -> bool {
        true
    }

    #[cfg(any(test, feature = "testing"))]
    pub(crate) const fn has(self, rule: Rule) -> bool {
        self.removed >> rule as u8 & 1 == 0
    }

    #[cfg(test)]
    pub(crate) const fn without(self, rule: Rule) -> Self {
        Self { removed: self.removed | 1 << rule as u8 }
    }

    /// `dep`, as the prerequisite that `rule` calls for.
    pub(crate) const fn order(self, rule: Rule, dep: super::Dep) -> super::Dep {
        if self.has(rule) { dep } else { super::Dep::MET }
    }
}
