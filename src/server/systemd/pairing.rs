//! Finding out which saved connection each stored socket belongs to. A wrong pair would send a client's writes to
//! another volume, so a socket that is in doubt gets none.
//!
//! The names in the store would tell, but systemd joins them in one variable, and past 128 KiB of it no program can
//! be started. The shipped units therefore drop the names, and the state gives each socket's inode. Version 0.1.0
//! recorded no inodes: its sockets are known by their peers, and those of one peer by their order.

use std::collections::HashMap;
use std::hash::Hash;

use crate::export::Origin;

/// What is known of one socket, from the state or from the socket itself.
pub(super) struct Clues<'a> {
    pub inode: Option<u64>,
    pub name: Option<&'a str>,
    pub origin: Option<Origin>,
}

/// For each of `saved`, its place in `sockets`.
///
/// Any socket may be missing, since systemd closes those whose client hangs up. `is_ordered` says that the rest are in
/// the order of `saved`, and `are_alike` whether two saved connections could swap sockets without harm.
pub(super) fn pair(
    saved: &[Clues<'_>],
    sockets: &[Clues<'_>],
    is_ordered: bool,
    are_alike: impl Fn(usize, usize) -> bool,
) -> Vec<Option<usize>> {
    let groups = if saved.iter().all(|clues| clues.inode.is_some()) {
        group(saved, sockets, |clues| clues.inode)
    } else if sockets.iter().all(|clues| clues.name.is_some()) {
        group(saved, sockets, |clues| clues.name)
    } else {
        group(saved, sockets, |clues| clues.origin.clone())
    };
    let mut places = vec![None; saved.len()];
    for (wanted, found) in groups {
        let is_certain = is_ordered && found.len() == wanted.len();
        if is_certain || found.len() <= wanted.len() && wanted.windows(2).all(|two| are_alike(two[0], two[1])) {
            wanted.into_iter().zip(found).for_each(|(connection, socket)| places[connection] = Some(socket));
        }
    }
    places
}

/// For each value of `key`, the places in `saved` and in `sockets` that have it.
fn group<'a, K: Eq + Hash>(
    saved: &[Clues<'a>],
    sockets: &[Clues<'a>],
    key: impl Fn(&Clues<'a>) -> Option<K>,
) -> Vec<(Vec<usize>, Vec<usize>)> {
    let mut groups = HashMap::<K, [Vec<usize>; 2]>::new();
    for (side, all) in [saved, sockets].into_iter().enumerate() {
        for (place, key) in all.iter().enumerate().filter_map(|(place, clues)| Some((place, key(clues)?))) {
            groups.entry(key).or_default()[side].push(place);
        }
    }
    groups.into_values().map(Into::into).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        /// Each connection is a process, a volume, and whether its socket is still there.
        #[test]
        fn no_socket_gets_another_volume(
            all in proptest::collection::vec((0..4, 0..3, proptest::bool::weighted(0.8)), 0..12),
            is_ordered: bool,
        ) {
            let clues =
                |&(pid, ..): &(i32, i32, bool)| Clues { inode: None, name: None, origin: Some(Origin::Unix { uid: 0, pid }) };
            let mut left: Vec<_> = all.iter().copied().filter(|one| one.2).collect();
            if !is_ordered {
                left.reverse();
            }
            let [saved, sockets] = [&all, &left].map(|list| list.iter().map(clues).collect::<Vec<_>>());
            let places = pair(&saved, &sockets, is_ordered, |a, b| all[a].1 == all[b].1);
            for (&(pid, volume, _), place) in all.iter().zip(&places) {
                match place {
                    Some(place) => assert_eq!(left[*place], (pid, volume, true)),
                    None => assert!(!is_ordered || all.iter().any(|other| other.0 == pid && !other.2)),
                }
            }
            let used: std::collections::HashSet<_> = places.iter().flatten().collect();
            assert_eq!(used.len(), places.iter().flatten().count());
        }
    }
}
