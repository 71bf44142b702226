//! A load on a vhost-user-blk socket, through libblkio, which Debian's fio lacks. It sleeps until it is called, as a
//! guest does.
//!
//! Arguments: SOCKET REQUEST_BYTES DEPTH SIZE SECONDS PERCENT_READS ORDER FLUSH. ORDER is `random`, `sequential`, or
//! `scattered` (each 64 KiB once), or `shuffled` (each request's place once); with `once-` before `sequential` it stops
//! at the end. FLUSH is `never`, `each` or `end`. It prints requests, seconds, and the 99th and 99.9th percentiles in µs.

use std::error::Error;
use std::mem::MaybeUninit;
use std::time::{Duration, Instant};

use blkio::{Blkio, ReqFlags};

const BLOCK: u64 = 64 << 10;
const PLAIN: ReqFlags = ReqFlags::empty();

fn offsets(order: &str, request: u64, size: u64) -> Result<Box<dyn Iterator<Item = u64>>, &'static str> {
    let each = |stride: u64| (0..size / stride).map(move |index| index * stride);
    let shuffled = |stride: u64| {
        let mut all: Vec<u64> = each(stride).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut all);
        all.into_iter()
    };
    Ok(match order {
        "random" => Box::new(std::iter::repeat_with(move || fastrand::u64(..size / request) * request)),
        "sequential" => Box::new(each(request).cycle()),
        "once-sequential" => Box::new(each(request)),
        "scattered" => Box::new(shuffled(BLOCK.max(request))),
        "shuffled" => Box::new(shuffled(request)),
        _ => return Err("the order is unknown"),
    })
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [socket, request, depth, size, seconds, percent_reads, order, flush] = &arguments[..] else {
        return Err("the top of main.rs lists the arguments".into());
    };
    let (request, depth, percent_reads): (usize, usize, u8) =
        (request.parse()?, depth.parse()?, percent_reads.parse()?);
    let (mut offsets, limit) =
        (offsets(order, request as u64, size.parse()?)?, Duration::from_secs_f64(seconds.parse()?));

    let mut client = Blkio::new("virtio-blk-vhost-user")?;
    client.set_str("path", socket)?;
    client.connect()?;
    client.set_i32("queue-size", (4 * depth).next_power_of_two().max(256) as i32)?;
    let mut queue = client.start()?.queues.remove(0);
    let region = client.alloc_mem_region(depth * request)?;
    client.map_mem_region(&region)?;
    // SAFETY: the region is this program's, and no request is using it yet.
    fastrand::fill(unsafe { std::slice::from_raw_parts_mut(region.addr as *mut u8, region.len) });

    // For each slot: when its request began, and whether a flush is still to follow.
    let (start, mut latencies, mut free) = (Instant::now(), Vec::new(), Vec::from_iter(0..depth));
    let (mut slots, mut done) =
        (vec![(start, false); depth], Vec::from_iter((0..depth).map(|_| MaybeUninit::uninit())));
    loop {
        let now = Instant::now();
        while let Some(offset) = (!free.is_empty() && now - start < limit).then(|| offsets.next()).flatten() {
            let (slot, is_read) = (free.pop().unwrap_or_default(), fastrand::u8(..100) < percent_reads);
            let buffer = (region.addr + slot * request) as *mut u8;
            if is_read {
                queue.read(offset, buffer, request, slot, PLAIN)
            } else {
                queue.write(offset, buffer, request, slot, PLAIN)
            }
            slots[slot] = (now, flush == "each" && !is_read);
        }
        if free.len() == depth {
            break;
        }
        let (count, now) = (queue.do_io(&mut done, 1, None, None)?, Instant::now());
        for completion in &done[..count] {
            // SAFETY: `do_io` has filled in so many.
            let (slot, result) = unsafe { (completion.assume_init_ref().user_data, completion.assume_init_ref().ret) };
            if result != 0 {
                return Err(std::io::Error::from_raw_os_error(-result).into());
            } else if std::mem::take(&mut slots[slot].1) {
                queue.flush(slot, PLAIN);
            } else {
                latencies.push(now - slots[slot].0);
                free.push(slot);
            }
        }
    }
    let seconds = start.elapsed().as_secs_f64();
    if flush == "end" {
        queue.flush(0, PLAIN);
        queue.do_io(&mut done, 1, None, None)?;
    }
    latencies.sort_unstable();
    let [p99, p999] = [990, 999].map(|share| latencies[latencies.len() * share / 1000].as_secs_f64() * 1e6);
    println!("{} {seconds} {p99} {p999}", latencies.len());
    Ok(())
}
