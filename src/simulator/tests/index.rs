//! IAM's test groups on the engine, through its public transactions.

use super::rig::{MIB, Rig};
use crate::block_on;

use crate::fs::driver::Settings;
use crate::fs::format::Geometry;
use crate::fs::{File, Interruption};
use crate::iam::tests::groups;
use crate::node::{NodeRead, NodeWrite};

struct OnEngine(Rig, File);

impl groups::Rig for OnEngine {
    type Error = Interruption;

    fn read<T>(&self, work: impl Fn(&dyn NodeRead<Error = Interruption>) -> Result<T, Interruption>) -> T {
        block_on(self.1.query(|store| work(store))).unwrap()
    }

    fn write<T>(&self, work: impl Fn(&mut dyn NodeWrite<Error = Interruption>) -> Result<T, Interruption>) -> T {
        block_on(self.1.transact(|store| work(store))).unwrap()
    }

    fn reopen(&mut self) {
        self.0.restart();
        self.1 = block_on(self.0.engine.lookup(&self.0.engine.root(), "index")).unwrap().unwrap();
    }
}

#[test]
fn all_groups_pass_straight_through_and_across_a_reopen() {
    for node_bytes in [256, 4080] {
        groups::run_all(|| {
            let rig = Rig::with(Geometry { node_bytes, ..Geometry::standard(256 * MIB) }, Settings::new(MIB));
            let index = block_on(rig.engine.create_index(&rig.engine.root(), "index")).unwrap();
            OnEngine(rig, index)
        });
    }
}
