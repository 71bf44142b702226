//! Images in folders and archives.

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use super::build::*;
use super::*;
use crate::tars::output_of;

fn shown(pool: &TestPool, volume: &str) -> String {
    Vec::from_iter(contents(pool, volume, "").iter().map(|(path, content)| format!("{path}={content}"))).join("; ")
}

#[test]
fn layers_apply_in_order_and_the_configuration_becomes_labels() {
    both_ways(|pool| {
        let layout = Layout::of(&tricky());
        layout.write(pool, "image");
        create(pool, "v", "oci:image", &[]).succeeds();
        assert_eq!(
            shown(pool, "v"),
            "again=/; again/new=n; gone=back; kept=/; kept/a=a; lib=symlink usr/lib; mine=m; null=character_device ; \
             opaque=/; opaque/later=l; opaque/linked=1; opaque/listed=/; opaque/new=n; opaque/sub=/; opaque/sub/new=n; \
             ping=p; three=1; to-file=file; to-folder=/; to-link=symlink usr; two=own; usr=/; usr/lib=/; usr/lib/deep=d; \
             was-link=/"
        );
        let volume = pool.volume("v");
        let labels = ["digest", "cmd", "env", "user", "source"].map(|key| &volume["labels"][format!("image.{key}")]);
        let digest = &layout.tags["latest"]["digest"];
        assert_eq!(json!(labels), json!([digest, r#"["sh","-c","a b"]"#, r#"["A=1"]"#, "7", "oci:image"]));
        assert!(volume["size"] == 64 * GIB && volume["used"].as_u64().unwrap() < 2 * MIB, "{volume}");
    });
}

#[test]
fn an_opaque_root_and_a_layer_without_padding_are_read() {
    let pool = TestPool::new();
    let unpadded = layer("last=data")[..512 + 4].to_vec();
    Layout::of(&[layer("old/; old/f=1"), Vec::new(), layer("new=n; .wh..wh..opq"), unpadded]).write(&pool, "image");
    assert_eq!(output_of(&mut create(&pool, "v", "oci:image:latest", &["--size", "16M"])), (true, String::new()));
    assert_eq!(shown(&pool, "v"), "last=data; new=n");
    pool.run("files ls", &["v", "lost+found"]);
}

#[test]
fn lower_layers_are_shared_listed_and_removable() {
    let (pool, base) = (TestPool::new(), heavy_layer("base", 8 << 20));
    let empty = pool.space("used");
    Layout::of(&[base.clone(), layer("top=1")]).write(&pool, "one");
    create(&pool, "one", "oci:one", &["--size", "3G"]).succeeds();
    pool.run("files rm", &["one", "base"]);
    let (before, mut two) = (pool.space("used"), Layout::of(&[base.clone(), layer("top=2")]));
    // So it cannot have been read.
    two.blobs.remove(&digest(&gzip(&base))).unwrap();
    two.write(&pool, "two");
    create(&pool, "two", "oci:two", &["--fs-label", "second", "--root-owner", "5:6"]).succeeds();
    assert!(pool.space("used") - before < 2 * MIB && pool.volume("two")["size"] == 64 * GIB);
    assert!(pool.command("files get", &["two", "base"]).bytes() == noise(1, 8 << 20));
    assert_eq!(pool.run("files get", &["two", "top"]), "2");

    let superblocks = ["one", "two"].map(|name| {
        pool.run("export", &[name, "raw"]);
        let mut bytes = [0; 32];
        std::os::unix::fs::FileExt::read_exact_at(&fs::File::open(pool.file("raw")).unwrap(), &mut bytes, 0x468)
            .unwrap();
        bytes
    });
    assert!(superblocks[0][..16] != superblocks[1][..16], "each has its own UUID");
    assert!(superblocks[0][16] == 0 && superblocks[1][16..].starts_with(b"second\0"));

    assert_eq!(pool.names(&[".layers"]).len(), 1 + 3);
    pool.run("remove", &[".layers", "--snapshots"]);
    assert_eq!(pool.run("files get", &["two", "top"]), "2");
    assert_refused(&pool, create(&pool, "three", "oci:two", &[]), "layer 1");
    ["one", "two"].iter().for_each(|name| drop(pool.run("remove", &[name])));
    assert!(pool.space("used") < empty + MIB);
    pool.assert_sound();
}

#[test]
fn a_platform_or_a_tag_picks_the_image() {
    let (pool, mut layout) = (TestPool::new(), Layout::default());
    let images =
        ["unknown", "arm/v6", "arm/v7", NATIVE, "s390x"].map(|it| layout.image(it, &[layer(&format!("f={it}"))]));
    let index = layout.index(&images);
    layout.tags.extend([("all".into(), index.clone()), ("foreign".into(), images[4].clone())]);
    layout.write(&pool, "image");
    for (name, options, expected) in [
        ("a", &[][..], NATIVE),
        ("b", &["--platform", "linux/arm"], "arm/v7"),
        ("c", &["--platform", "linux/arm/v6"], "arm/v6"),
    ] {
        create(&pool, name, "oci:image:all", options).succeeds();
        assert_eq!(pool.run("files get", &[name, "f"]), expected);
    }
    let labels = &pool.volume("c")["labels"];
    assert_eq!([&labels["image.index"], &labels["image.digest"]], [&index["digest"], &images[1]["digest"]]);
    let refused = |image, options: &[&str], why| assert_refused(&pool, create(&pool, "v", image, options), why);
    refused("oci:image", &[], "all, foreign");
    refused("oci:image:other", &[], "all, foreign");
    refused("oci:image:all", &["--platform", "linux/riscv64"], "linux/arm/v6, linux/arm/v7");
    refused("oci:image:foreign", &["--platform", "linux/arm64"], "is for linux/s390x");
    refused("image", &["--platform", "linux/arm64"], "no container image");
    create(&pool, "v", "oci:image:all", &["--platform", "arm64"]).fails_with(2);
    assert_says(
        &output_of(&mut create(&pool, "v", "oci:image:foreign", &[])).1,
        "warning: the image is for linux/s390x",
    );
}

/// As `docker save` wrote it before version 25.
fn saved(tars: &[Vec<u8>]) -> BTreeMap<String, Vec<u8>> {
    let configuration =
        json!({ "rootfs": { "diff_ids": Vec::from_iter(tars.iter().map(|tar| digest(tar))) } }).to_string();
    let name = format!("{}.json", &digest(configuration.as_bytes())[7..]);
    let paths = Vec::from_iter((0..tars.len()).map(|place| format!("{place:064}/layer.tar")));
    let manifest = json!([{ "Config": name, "RepoTags": ["app:1"], "Layers": paths }]).to_string();
    let top = [(name, configuration.into()), ("manifest.json".into(), manifest.into())];
    paths.into_iter().zip(tars.iter().cloned()).chain(top).collect()
}

#[test]
fn archives_are_read_by_name_or_recognised() {
    let (pool, tars) = (TestPool::new(), [layer("a=1; b=2"), layer(".wh.a")]);
    let (docker, oci) = (archive(&saved(&tars)), archive(&Layout::of(&tars).files()));
    let check = || {
        assert_eq!(shown(&pool, "v"), "b=2");
        pool.run("remove", &["v"]);
        pool.run("remove", &[".layers", "--snapshots"]);
    };
    for (bytes, names) in [
        (&docker, &["file", "docker-archive:file", "docker-archive:file:docker.io/library/app:1"][..]),
        (&gzip(&docker), &["file", "docker-archive:file:@0"]),
        (&oci, &["file", "oci-archive:file:latest"]),
    ] {
        fs::write(pool.file("file"), bytes).unwrap();
        for name in names {
            create(&pool, "v", name, &[]).succeeds();
            check();
        }
        create(&pool, "v", "-", &[]).fed(bytes);
        check();
    }
    // A tar of files may start like an image.
    create(&pool, "v", "-", &[]).fed(&gzip(&layer("blobs/; blobs/x=1; manifest.json=[]")));
    assert_eq!(shown(&pool, "v"), "blobs=/; blobs/x=1; manifest.json=[]");
    assert_eq!(pool.volume("v")["size"], 64 * GIB);
    pool.command("create", &["w"]).fails_with(2);
}

#[test]
fn damaged_and_hostile_images_leave_nothing() {
    both_ways(|pool| {
        let refused = |layout: Layout, why: &str| {
            layout.write(pool, "image");
            assert_refused(pool, create(pool, "v", "oci:image", &["--size", "16M"]), why);
        };
        let tars = [layer("a=1"), layer("b=2")];
        let sound = Layout::of(&tars);
        for blob in sound.blobs.keys() {
            let damages: [fn(&mut Vec<u8>); 3] = [|it| it[20] ^= 1, |it| it.truncate(30), |it| it.push(0)];
            for damage in damages {
                let mut layout = sound.clone();
                damage(layout.blobs.get_mut(blob).unwrap());
                refused(layout, "it is damaged");
            }
        }
        let altered = |alter: fn(&mut Value)| {
            let mut layout = Layout::default();
            let image = layout.altered_image(NATIVE, &tars, alter);
            Layout { tags: [("latest".into(), image)].into(), ..layout }
        };
        refused(
            altered(|it| it["rootfs"]["diff_ids"][1] = digest(b"other").into()),
            "layer 2: it is damaged: its digest",
        );
        refused(altered(|it| it["rootfs"]["diff_ids"] = json!([])), "configuration lists 0");
        refused(altered(|it| it["rootfs"]["diff_ids"][0] = "sha256:../../x".into()), "no sha256 or sha512 digest");
        for (tar, why) in [
            (layer("../up=1"), "outside"),
            (layer("d/; d/.wh..."), "whiteout"),
            (layer("x->y; y->x; x/f=1"), "too many symbolic links"),
            (layer("h=>missing"), "no such file"),
            (layer("f=data")[..514].to_vec(), "ends too early"),
            (noise(2, 4096), "not a tar"),
            (heavy_layer("big", 16 << 20), "give a larger --size"),
        ] {
            refused(Layout::of(&[tars[0].clone(), tar]), why);
        }
        let mut files = saved(&tars);
        fs::write(pool.file("cut"), &archive(&files)[..1000]).unwrap();
        assert_refused(pool, create(pool, "v", "docker-archive:cut", &[]), "ends too early");
        files.insert(format!("{:064}/layer.tar", 1), layer("b=3"));
        fs::write(pool.file("swapped"), archive(&files)).unwrap();
        assert_refused(pool, create(pool, "v", "swapped", &[]), "its digest");
    });
}
