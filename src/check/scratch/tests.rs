//! The containers against those of the standard library, with too little memory for them.

use std::collections::BTreeMap;

use super::*;

impl Scratch {
    /// So little that any pool spills, and its maps have several levels.
    pub(in crate::check) fn tiny() -> Self {
        Self::new(256, 4, std::env::temp_dir())
    }

    /// How many pages it has held at most.
    pub(in crate::check) fn frames(&self) -> usize {
        self.0.lock().frames.len()
    }

    /// Empties the files, so that the next page cannot be read back.
    pub(in crate::check) fn lose_files(&self) {
        let cache = self.0.lock();
        cache.regions.iter().flat_map(|(_, backing)| &backing.file).for_each(|(file, _)| file.set_len(0).unwrap());
    }
}

fn agree_with_models(scratch: &Scratch, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut map, mut list, mut pairs) = (Map::<2, 1>::new(scratch), List::<3>::new(scratch), Pairs::new(scratch));
    let (mut map_model, mut list_model, mut pairs_model) = (BTreeMap::new(), Vec::new(), Vec::new());
    for step in 0..3000 {
        // Rising, falling, and scattered with repeats.
        let key = [[1, step], [2, !step], [rng.u64(..4), rng.u64(..300)]][rng.usize(..3)];
        assert_eq!(map.insert(key, [step]), map_model.insert(key, [step]).is_none());
        let probe = [rng.u64(..5), rng.u64(..400)];
        assert_eq!(map.get(probe), map_model.get(&probe).copied());
        assert!(map.from(probe).take(3).eq(map_model.range(probe..).take(3).map(|(key, value)| (*key, *value))));
        list.push([step; 3]);
        list_model.push([step; 3]);
        let (at, item) = (rng.usize(..list.len()), [rng.u64(..), 0, step]);
        list.set(at, item);
        list_model[at] = item;
        let pair = (vec![step as u8; rng.usize(..9)], vec![!step as u8; rng.usize(..300)]);
        pairs.push(&pair.0, &pair.1);
        pairs_model.push(pair);
    }
    assert!(map.iter().eq(map_model) && list.iter().eq(list_model) && pairs.iter().eq(pairs_model), "seed {seed}");
}

#[test]
fn containers_keep_all_within_the_budget() {
    let scratch = Scratch::tiny();
    (0..3).for_each(|seed| agree_with_models(&scratch, seed));
    assert_eq!((scratch.frames(), scratch.0.lock().regions.len()), (4, 0));
}

#[test]
fn with_nowhere_to_spill_they_stay_in_memory() {
    let folder = tempfile::tempdir().unwrap();
    let scratch = Scratch::new(256, 4, folder.path().join("missing"));
    agree_with_models(&scratch, 0);
    assert!(scratch.frames() > 100 && scratch.verify().is_ok());
}
