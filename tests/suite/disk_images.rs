//! qcow2 and compressed images, in and out.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::support::*;
use crate::tars::{output_of, shell};

/// Data that compresses, data that does not, and zeroes, with an end in the middle of a cluster.
fn disk() -> Vec<u8> {
    let text = b"a line that comes again\n".repeat(40_000);
    let mut disk = [noise(1, 70_000), vec![0; 3 << 20], text, vec![0; 5000], noise(2, 300_000)].concat();
    disk.resize((5 << 20) + 1536, 0);
    disk[5 << 20..].fill(9);
    disk
}

#[test]
fn an_exported_qcow2_comes_back_from_a_file_a_pipe_or_a_compressed_stream() {
    both_ways(|pool| {
        let disk = disk();
        pool.import("v", &disk);
        pool.run("export", &["v", "image", "--format", "qcow2"]);
        let image = fs::read(pool.file("image")).unwrap();
        assert!(image.len() < 2 << 20 && image == pool.command("export", &["v", "-", "--format", "QCOW2"]).bytes());
        pool.run("import", &["file", "image"]);
        pool.import("pipe", &image);
        pool.import("packed", &zstd::encode_all(&image[..], 1).unwrap());
        pool.import("packed raw", &zstd::encode_all(&disk[..], 1).unwrap());
        for name in ["file", "pipe", "packed", "packed raw"] {
            assert!(pool.content(name) == disk && pool.volume(name)["used"] == pool.volume("v")["used"], "{name}");
        }
    });
}

#[test]
fn a_cut_or_damaged_compressed_image_is_refused_and_raw_takes_it_as_it_is() {
    let (pool, mut encoder) = (TestPool::new(), flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast()));
    encoder.write_all(&disk()).unwrap();
    let mut packed = encoder.finish().unwrap();
    fs::write(pool.file("cut"), &packed[..packed.len() - 1]).unwrap();
    assert_says(&pool.command("import", &["v", "cut"]).fails(), "ends too early");
    packed[1000] ^= 1;
    fs::write(pool.file("flipped"), &packed).unwrap();
    assert_says(&pool.command("import", &["v", "flipped"]).fails(), "gzip data is damaged");
    assert!(pool.names(&[]).is_empty());
    pool.command("import", &["v", "flipped", "--raw"]).succeeds();
    assert!(pool.content("v").starts_with(&packed));
    pool.assert_sound();
}

#[test]
fn a_damaged_or_hostile_qcow2_leaves_nothing() {
    let pool = TestPool::new();
    pool.import("v", &noise(1, 256 << 10));
    let sound = pool.command("export", &["v", "-", "--format", "qcow2"]).bytes();
    pool.run("remove", &["v"]);
    let number = |at: usize| u64::from_be_bytes(sound[at..at + 8].try_into().unwrap());
    let l1 = number(40) as usize;
    let l2 = number(l1) as u32 as usize;
    let import = |image: &[u8], options: &[&str]| {
        fs::write(pool.file("image"), image).unwrap();
        let mut command = pool.command("import", &["v", "image"]);
        command.args(options);
        command
    };
    let changed = |changes: &[(usize, &[u8])]| {
        let mut image = sound.clone();
        changes.iter().for_each(|(at, bytes)| image[*at..][..bytes.len()].copy_from_slice(bytes));
        image
    };
    let over = |name: &str| changed(&[(8, &512u64.to_be_bytes()), (19, &[name.len() as u8]), (512, name.as_bytes())]);
    let repeated = [(24, &(1u64 << 40).to_be_bytes()[..]), (36, &[0, 0, 8, 0]), (l1, &sound[l1..l1 + 8].repeat(2048))];
    for (image, why) in [
        (sound[..50].to_vec(), "ends too early"),
        (sound[..l1].to_vec(), "ends too early"),
        (changed(&[(7, &[4])]), "version"),
        (changed(&[(23, &[63])]), "impossible size"),
        (changed(&[(24, &[0x7f])]), "larger than a volume"),
        (changed(&[(27, &[1])]), "L1 table"),
        (changed(&[(35, &[2])]), "encrypted; with the pool being served"),
        (changed(&[(78, &[1])]), "qemu-img convert"),
        (changed(&[(79, &[2])]), "corrupt"),
        (changed(&[(l1 + 6, &[2])]), "impossible entry"),
        (changed(&[(l2 + 11, &[1])]), "past its end"),
        (changed(&[(l2 + 8, &sound[l2..l2 + 8])]), "more than once"),
        (changed(&repeated), "more than once"),
        (changed(&[(l2 + 24, &[0x40])]), "does not decompress"),
        (over("/etc/passwd"), "only with --follow-backing"),
    ] {
        assert_says(&import(&image, &[]).fails(), why);
    }
    for (name, why) in [("image", "circle"), ("pool.img", "pool itself"), (".", "neither a file"), ("none", "No such")]
    {
        assert_says(&import(&over(name), &["--follow-backing"]).fails(), why);
    }
    assert!(pool.names(&[]).is_empty());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let at = rng.choice([4..104, l1..l1 + 8, l2..l2 + 32]).map(|range| rng.usize(range)).unwrap();
        let (is_made, said) = output_of(&mut import(&changed(&[(at, &[1 << rng.u8(..8)])]), &[]));
        assert_eq!(pool.names(&[]).len(), usize::from(is_made), "{said}");
        is_made.then(|| pool.run("remove", &["v"]));
    }
    pool.assert_sound();
}

#[test]
#[ignore = "needs qemu-img"]
fn what_qemu_writes_is_read() {
    let (pool, disk) = (TestPool::new(), disk());
    fs::write(pool.file("raw"), &disk).unwrap();
    let check = |options: &[&str]| {
        shell(&pool, "qemu-img convert -O raw dir/image expected");
        pool.command("import", &["v", "dir/image"]).args(options).succeeds();
        assert!(pool.content("v") == fs::read(pool.file("expected")).unwrap());
        pool.run("remove", &["v"]);
    };
    let convert = "mkdir -p dir; cd dir; qemu-img convert -f raw -O qcow2 ../raw";
    let write =
        "qemu-io -c 'write -P 5 2k 3k' -c 'write -z 64k 64k' -c 'write -z 3200k 8k' -c 'write -P 6 4M 70k' image";
    for options in [
        "-o compat=0.10",
        "-c -o compat=0.10,cluster_size=512",
        "-c",
        "-c -o compression_type=zstd,cluster_size=2M",
        "-c -o compression_type=zstd,extended_l2=on",
        "-o extended_l2=on,cluster_size=16k",
        "-o preallocation=metadata,lazy_refcounts=on,refcount_bits=2",
        "-o preallocation=metadata,extended_l2=on",
    ] {
        println!("{options}");
        shell(&pool, &format!("{convert} {options} image; qemu-img snapshot -c old image; {write}"));
        check(&[]);
    }
    for script in [
        "qemu-img create -f qcow2 -b ../raw -F raw -o extended_l2=on image 6M".into(),
        format!("{convert} -c -o cluster_size=2M base; qemu-img create -f qcow2 -b base -F qcow2 middle 4M
            qemu-io -c 'write -P 7 1M 1k' middle; qemu-img create -f qcow2 -b middle -F qcow2 -o cluster_size=4k image 8M"),
        format!("{convert} -o data_file=$PWD/data image"),
    ] {
        shell(&pool, &format!("{}{script}; {write}", if script.starts_with("mkdir") { "" } else { "cd dir; " }));
        assert_says(&pool.command("import", &["v", "dir/image"]).fails(), "--follow-backing");
        check(&["--follow-backing"]);
    }
    shell(&pool, "cd dir; qemu-img create -f vmdk base 1M; qemu-img create -f qcow2 -b base -F vmdk image");
    assert_says(&pool.command("import", &["v", "dir/image", "--follow-backing"]).fails(), "qemu-img convert");
}

#[test]
#[ignore = "needs qemu-img"]
fn qemu_accepts_what_is_exported() {
    let pool = TestPool::new();
    let large = File::create(pool.file("large")).unwrap();
    large.set_len(100 * GIB + 512).unwrap();
    for place in [1000, GIB / 2 - 100, 77 * GIB, 100 * GIB - 69_488] {
        large.write_all_at(&noise(place, 70_000), place).unwrap();
    }
    fs::write(pool.file("small"), disk()).unwrap();
    fs::write(pool.file("empty"), [0; 512]).unwrap();
    for name in ["large", "small", "empty"] {
        pool.run("import", &[name, name]);
        pool.run("export", &[name, "image", "--format", "qcow2"]);
        shell(&pool, &format!("qemu-img check image; qemu-img compare -f raw -F qcow2 {name} image"));
        shell(&pool, "qemu-io -c 'write 0 512' image; qemu-img check image");
        assert_eq!(pool.json("import", &[&format!("{name}2"), "image"])["size"], pool.volume(name)["size"]);
    }
}
