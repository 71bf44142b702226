//! The steps by which a received snapshot appears. `names/arrival.rs` has the design.

use super::File;
use crate::fs::error::Result;
use crate::fs::format::{Inode, InodeNumber, Travel};
use crate::fs::map::RangeLock;
use crate::softdep::{Dep, Rule};

impl File {
    /// Gives a file that has no name yet its time of creation and its marks.
    pub(crate) async fn stamp(&self, created: u64, travel: Travel) -> Result<()> {
        let stamp = self.driver().change(|state| {
            state.store.begin_change()?;
            let inode = Inode { created, travel, ..state.store.inode(self.number())? };
            let stamped = state.store.put_inode(self.number(), &inode, Inode::CREATED.and(Inode::TRAVEL), Dep::MET);
            state.store.note_change(self.number(), stamped);
            Ok(())
        });
        stamp.await
    }

    /// Lets the announced `snapshot` count, and takes its contents and any new tree of `attributes`: durably, and in
    /// one sector write.
    pub(crate) async fn welcome(&self, snapshot: &Self, attributes: Option<&Self>) -> Result<()> {
        let _locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        let change = self.driver().change(|state| {
            state.store.begin_change()?;
            let old = state.store.inode(self.number())?;
            let tree = attributes.map(|tree| state.store.inode(tree.number())).transpose()?;
            let naming = state.namespace().naming_of(snapshot.number())?;
            let mut new = Inode { travel: Travel::NONE, ..old.clone() };
            let shared = state.mapper().share_contents(snapshot.number(), &mut new)?;

            let adopted = attributes.zip(tree).map_or(Dep::MET, |(attributes, tree)| {
                new.attributes = attributes.number();
                state.namespace_mut().adopt_attributes(self.cookie(), new.attributes, tree)
            });
            let named = state.store.join(naming);
            let after = state.store.join([shared, adopted, state.store.order(Rule::SwitchAfterArrival, named)]);
            let switched = state.mapper().install_contents(self.number(), &old, &new, after);
            if ![InodeNumber::NONE, new.attributes].contains(&old.attributes) {
                state.namespace_mut().disown_attributes(old.attributes, switched);
            }
            state.namespace_mut().note_arrival([self.number(), snapshot.number()], switched);
            Ok(switched)
        });
        self.driver().wait(change.await?).await
    }
}
