//! One binary for all targets, so that the library is instrumented once. `FUZZ_TARGET` chooses.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("nbd") => softpool::fuzz::nbd,
    Ok("control") => softpool::fuzz::control,
    Ok("disk") => softpool::fuzz::disk,
    Ok("stream") => softpool::fuzz::stream,
    Ok("vhost") => |input| _ = softpool::fuzz::vhost(input),
    _ => panic!("FUZZ_TARGET is nbd, vhost, control, stream or disk"),
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
