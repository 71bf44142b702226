//! Imports point one way: between the layers, and among the folders and files inside them.

mod source;

use std::collections::{BTreeMap, BTreeSet};

use source::{Module, Source};

/// For each folder of `src`, its files and folders from the top down. A name may import only from past the next `>`.
///
/// A folder's own `mod.rs` is on top, unless the row places it as `mod`. Tests are left out.
const ORDER: &[(&str, &str)] = &[
    (
        "",
        "simulator fuzz > cli > host > server > nbd vhost > commands > export > image stream > volume > partitions > ext4 check > fs > iam btree hashtree > node \
         > softdep > device > runtime > size",
    ),
    (
        "cli",
        "import programs replicate prune > mount > volumes pools attach resize end \
         > files fill export top manual attached mounted served transfer \
         > streams source target containers ssh stock retention > args call \
         > output logging > interrupt failure text",
    ),
    ("cli/args", "files host images replication > pool values"),
    (
        "host",
        "attach detach freeze fstab mount partition > guardian launch mounts options privilege > device > netlink tag",
    ),
    (
        "server",
        "run > front front_ends > background metrics > daemon > plan policy startup systemd > config process worker",
    ),
    ("server/config", "args file > settings"),
    ("server/metrics", "reading"),
    ("server/systemd", "handover vigil > notify pairing"),
    ("nbd", "front_end > greeter > channel connection tls > protocol"),
    ("nbd/connection", "link > intake > pipeline > outbox saved > credit wire"),
    ("nbd/protocol", "handshake > option_reply reply > request > context error fields"),
    (
        "vhost",
        "front_end fuzz > parcel > port > conversation > queue setup > pipeline > disk request > chain ledger > ring \
         > guest_memory message > block sockets violation",
    ),
    ("commands", "client > listener > converse > catalogue > protocol > turns shell"),
    ("commands/client", "relay > reach > giving_way > connection > offline"),
    (
        "commands/catalogue",
        "containers > attachments files images pools replication snapshots volumes > command new_size streams",
    ),
    ("commands/protocol", "peer > message wire"),
    ("commands/turns", "background > queue > ceph > pass trust > locks"),
    (
        "export",
        "local > exports front_end > parked > session > activity > desk > attachment > board counters net rhythm right_of_way > throttle request settings > log peer",
    ),
    (
        "fs",
        "engine > scrub > file > driver > state > sweep roles > names > map > shares > tree > space > store watch \
         > stall > error format report",
    ),
    ("partitions", "choice > table > gpt mbr window > partition"),
    ("image", "container qcow2 > registry > digest read_ahead spool > problem"),
    (
        "image/container",
        "source > recognise > docker_archive > oci > image > layer > store > archive documents > platform",
    ),
    ("image/qcow2", "reader > chain writer > tables > header > host > run"),
    ("image/registry", "download > client > login roots > http credentials > challenge proxy reference retry"),
    ("stream", "send receive > plan sift header lanes > chunk pace > records"),
    ("export/net", "door > io listeners lobby > address rights socket"),
    ("export/settings", "rules > access > values"),
];

/// Every folder in these layers needs a row.
const ORDERED_THROUGHOUT: [&str; 7] = ["cli", "host", "server", "nbd", "vhost", "commands", "export"];

/// These reach volumes only through `export`.
const FRONT_ENDS: [&str; 2] = ["nbd", "vhost"];

fn faults(source: &Source, order: &[(&str, &str)]) -> BTreeSet<String> {
    let ranks = |row: &str| -> BTreeMap<String, usize> {
        let tiers = row.split('>').zip(1..);
        let listed = tiers.flat_map(|(tier, rank)| tier.split_whitespace().map(move |name| (name.into(), rank)));
        [("mod".into(), 0)].into_iter().chain(listed).collect()
    };
    let rows: BTreeMap<_, _> = order.iter().map(|&(folder, row)| (folder.to_owned(), ranks(row))).collect();
    let mut faults = BTreeSet::new();
    for (folder, row) in &rows {
        let path = |name| format!("{folder}/{name}").trim_start_matches('/').to_owned();
        let is_there = |path: &String| source.modules().any(|module| module.join("/") == *path);
        let stale = row.keys().filter(|name| *name != "mod").map(path).filter(|path| !is_there(path));
        faults.extend(stale.map(|path| format!("{path} is listed, but does not exist")));
    }
    for module in source.modules() {
        let Some((name, folder)) = module.split_last() else { continue };
        let needs_row = ORDERED_THROUGHOUT.contains(&&*module[0]);
        if rows.get(&folder.join("/")).map_or(needs_row, |row| !row.contains_key(name)) {
            faults.insert(format!("{} has no place in the order", module.join("/")));
        }
        for imported in source.imports(module) {
            let shared = module.iter().zip(&imported).take_while(|(a, b)| a == b).count();
            let row = rows.get(&module[..shared].join("/"));
            let rank = |module: &Module| row?.get(module.get(shared).map_or("mod", String::as_str));
            let (from, to) = (module.join("/"), imported.join("/"));
            if from != to && rank(module).zip(rank(&imported)).is_some_and(|(own, other)| other <= own) {
                faults.insert(format!("{from} imports {to}, which is not below it"));
            }
            let skips_export = imported.first().is_some_and(|layer| ["volume", "commands"].contains(&&**layer));
            if FRONT_ENDS.contains(&&*module[0]) && skips_export {
                faults.insert(format!("{from} imports {to}, and must go through export"));
            }
        }
    }
    faults
}

#[test]
fn imports_point_one_way() {
    let faults = faults(&Source::read(concat!(env!("CARGO_MANIFEST_DIR"), "/src").as_ref()), ORDER);
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn a_wrong_import_is_found_in_every_spelling() {
    let with = |file: &str, text: &str| {
        let mut files = BTreeMap::from([
            ("lib.rs", "pub use volume::Pool; pub use cli::high::Thing as Renamed;"),
            ("volume.rs", ""),
            ("nbd.rs", ""),
            ("cli/mod.rs", "pub use high::Thing; fn own() { low::f() }"),
            ("cli/high.rs", "use super::low::f; use crate::Pool;"),
            ("cli/peer.rs", ""),
            ("cli/low.rs", ""),
        ]);
        files.insert(file, text);
        let faults = faults(&Source::parse(files), &[("", "cli > nbd > volume"), ("cli", "high peer > low")]);
        faults.into_iter().collect::<Vec<_>>()
    };
    for upward in [
        "use super::high::Thing;",
        "use crate::{Pool, cli::{low, high::{self as h}}};",
        "use super::high::*;",
        "use super::Thing;",
        "use crate::Renamed;",
        "fn f() { println!(\"{}\", crate::cli::high::Thing::new()) }",
        "mod inner { fn f() { use super::super::high; } }",
    ] {
        assert_eq!(with("cli/low.rs", upward), ["cli/low imports cli/high, which is not below it"], "{upward}");
    }
    let harmless = "// crate::cli::high\npub(in crate::cli) fn f() { \"super::high\"; }\n\
        #[cfg(test)] mod tests { use crate::cli::high; }";
    assert_eq!(with("cli/low.rs", harmless), [""; 0]);
    assert_eq!(with("cli/low.rs", "use super::own;"), ["cli/low imports cli, which is not below it"]);
    assert_eq!(with("cli/peer.rs", "use super::high;"), ["cli/peer imports cli/high, which is not below it"]);
    assert_eq!(with("volume.rs", "use crate::nbd;"), ["volume imports nbd, which is not below it"]);
    assert_eq!(with("nbd.rs", "use crate::Pool;"), ["nbd imports volume, and must go through export"]);
    assert_eq!(with("cli/new.rs", ""), ["cli/new has no place in the order"]);
}
