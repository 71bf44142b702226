//! A VMM's side of vhost-user, through rust-vmm's front end, in the order of messages that real ones keep.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::message::{VhostUserConfigFlags, VhostUserHeaderFlag, VhostUserInflight};
use vhost::vhost_user::{Frontend, VhostUserFrontend, VhostUserProtocolFeatures as Protocol};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use vm_memory::{FileOffset, MmapRegion};

use super::virtqueue::{QUEUE_BYTES, QUEUE_SIZE, Queue};
use super::wait_until;

pub const READ_ONLY: u64 = 1 << 5;
const FLUSH: u64 = 1 << 9;
const EVENT_INDEX: u64 = 1 << 29;
const BASICS: u64 = 1 << 32 | 1 << 30;
const VMM_ADDRESS: u64 = 0x7000_0000_0000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// With no event indexes, and with a channel for our messages.
    Qemu,
    /// It asks for no acknowledgements, and keeps no inflight region.
    Firecracker {
        writeback: bool,
    },
    CloudHypervisor,
}

pub struct Vm {
    pub kind: Kind,
    pub front: Frontend,
    pub socket: UnixStream,
    pub channel: Option<UnixStream>,
    pub features: u64,
    pub memory: File,
    pub queues: Vec<Queue>,
    inflight: Option<(VhostUserInflight, File)>,
}

fn connect(path: &str) -> UnixStream {
    let mut socket = None;
    wait_until("the socket listens", || {
        socket = UnixStream::connect(path).ok();
        socket.is_some()
    });
    socket.inspect(|socket| socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap()).unwrap()
}

/// Hangs up at once, as [`super::nbd::Client`] does.
impl Drop for Vm {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}

impl Vm {
    #[track_caller]
    pub fn start(path: &str, kind: Kind, count: usize) -> Self {
        let (memory, size) =
            (File::from(memfd_create("test-guest", MFdFlags::MFD_CLOEXEC).unwrap()), count as u64 * QUEUE_BYTES);
        memory.set_len(size).unwrap();
        let mapped =
            Arc::new(MmapRegion::from_file(FileOffset::new(memory.try_clone().unwrap(), 0), size as usize).unwrap());
        let (socket, queues) = (connect(path), (0..count).map(|number| Queue::new(&mapped, number)).collect());
        let front = Frontend::from_stream(socket.try_clone().unwrap(), count as u64);
        let mut vm = Self { kind, front, socket, channel: None, features: 0, memory, queues, inflight: None };
        vm.set_up();
        vm
    }

    /// After the server has gone, with the guest none the wiser.
    #[track_caller]
    pub fn reconnect(&mut self, path: &str) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        self.socket = connect(path);
        self.front = Frontend::from_stream(self.socket.try_clone().unwrap(), self.queues.len() as u64);
        self.set_up();
    }

    /// As when the guest starts again, over the same connection.
    pub fn reset(&mut self) {
        self.pause();
        for queue in &mut self.queues {
            queue.put(queue.start, &[0; 0x3000]);
            (queue.next_available, queue.next_used) = (0, 0);
        }
        self.inflight = None;
        self.activate();
    }

    pub fn pause(&mut self) {
        for (number, queue) in self.queues.iter().enumerate() {
            let base = self.front.get_vring_base(number).unwrap() as u16;
            assert_eq!(base, queue.load(queue.used() + 2), "a queue that has stopped has answered all that it took");
        }
    }

    fn set_up(&mut self) {
        let all = Protocol::CONFIG
            | Protocol::MQ
            | Protocol::CONFIGURE_MEM_SLOTS
            | Protocol::REPLY_ACK
            | Protocol::INFLIGHT_SHMFD;
        let (wanted, protocol) = match self.kind {
            Kind::Qemu => (!EVENT_INDEX, all | Protocol::BACKEND_REQ),
            Kind::Firecracker { writeback } => {
                (BASICS | EVENT_INDEX | READ_ONLY | if writeback { FLUSH } else { 0 }, Protocol::CONFIG)
            }
            Kind::CloudHypervisor => (!0, all),
        };
        self.front.set_owner().unwrap();
        self.features = self.front.get_features().unwrap() & wanted;
        assert!(self.front.get_protocol_features().unwrap().contains(protocol));
        self.front.set_protocol_features(protocol).unwrap();
        if protocol.contains(all) {
            self.front.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
            assert!(self.front.get_queue_num().unwrap() >= self.queues.len() as u64);
        }
        if protocol.contains(Protocol::BACKEND_REQ) {
            let (near, far) = UnixStream::pair().unwrap();
            self.front.set_backend_request_fd(&far).unwrap();
            near.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            self.channel = Some(near);
        }
        self.configuration();
        self.activate();
    }

    pub fn activate(&mut self) {
        let (front, size) = (&mut self.front, self.queues.len() as u64 * QUEUE_BYTES);
        front.set_features(self.features).unwrap();
        // Two regions, which meet inside the first request's buffer.
        let regions = [0..0x42000, 0x42000..size].map(|range| VhostUserMemoryRegionInfo {
            guest_phys_addr: range.start,
            memory_size: range.end - range.start,
            userspace_addr: VMM_ADDRESS + range.start,
            mmap_offset: range.start,
            mmap_handle: self.memory.as_raw_fd(),
        });
        front.set_mem_table(&regions).unwrap();
        (0..self.queues.len()).for_each(|number| front.set_vring_num(number, QUEUE_SIZE).unwrap());
        if !matches!(self.kind, Kind::Firecracker { .. }) {
            let shape = VhostUserInflight::new(0, 0, self.queues.len() as u16, QUEUE_SIZE);
            let (shape, file) = self.inflight.get_or_insert_with(|| front.get_inflight_fd(&shape).unwrap());
            front.set_inflight_fd(shape, file.as_raw_fd()).unwrap();
        }
        for (number, queue) in self.queues.iter_mut().enumerate() {
            queue.has_event_index = self.features & EVENT_INDEX != 0;
            let [desc_table_addr, used_ring_addr, avail_ring_addr] =
                [queue.start, queue.used(), queue.available()].map(|at| VMM_ADDRESS + at);
            let (queue_max_size, queue_size, flags, log_addr) = (QUEUE_SIZE, QUEUE_SIZE, 0, None);
            let addresses = VringConfigData {
                queue_max_size,
                queue_size,
                flags,
                desc_table_addr,
                used_ring_addr,
                avail_ring_addr,
                log_addr,
            };
            front.set_vring_addr(number, &addresses).unwrap();
            if self.kind == Kind::Qemu {
                front.set_vring_base(number, queue.load(queue.used() + 2)).unwrap();
                front.set_vring_kick(number, &queue.kick).unwrap();
                front.set_vring_call(number, &queue.call).unwrap();
            } else {
                // Both pass over what the guest has added meanwhile.
                front.set_vring_base(number, queue.next_available).unwrap();
                front.set_vring_call(number, &queue.call).unwrap();
                front.set_vring_kick(number, &queue.kick).unwrap();
            }
            front.set_vring_enable(number, true).unwrap();
        }
    }

    /// The inflight region, as docs/vhost-user.md describes it. It is zeroes if the VMM keeps none.
    fn ledger(&self) -> [u64; 9 + QUEUE_SIZE as usize] {
        let mut bytes = [0; 8 * (9 + QUEUE_SIZE as usize)];
        self.inflight
            .iter()
            .for_each(|(_, file)| std::os::unix::fs::FileExt::read_exact_at(file, &mut bytes, 0).unwrap());
        std::array::from_fn(|word| u64::from_ne_bytes(bytes[8 * word..][..8].try_into().unwrap()))
    }

    pub fn has_unflushed_writes(&self) -> bool {
        matches!(self.ledger(), [_, _, answered, durable, ..] if answered != durable)
    }

    pub fn has_request_in_flight(&self) -> bool {
        self.ledger()[9..].iter().any(|&mark| mark != 0)
    }

    pub fn configuration(&mut self) -> Vec<u8> {
        self.front.get_config(0, 60, VhostUserConfigFlags::WRITABLE, &[0; 60]).unwrap().1
    }

    pub fn size(&mut self) -> u64 {
        512 * u64::from_le_bytes(self.configuration()[..8].try_into().unwrap())
    }

    #[track_caller]
    pub fn assert_closed(mut self) {
        assert_eq!(self.socket.read(&mut [0]).map_err(|error| error.kind()).or_else(ignore_reset), Ok(0));
    }
}

fn ignore_reset(kind: std::io::ErrorKind) -> Result<usize, std::io::ErrorKind> {
    if kind == std::io::ErrorKind::ConnectionReset { Ok(0) } else { Err(kind) }
}
