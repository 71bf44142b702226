//! What a VMM has told us, and its answers. There is no waiting here.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::block::{self, MOST_QUEUES};
use super::guest_memory::{GuestMemory, MOST_REGIONS, Region};
use super::ledger::{Ledger, Shape};
use super::message::{
    ADD_MEM_REG, GET_CONFIG, GET_FEATURES, GET_INFLIGHT_FD, GET_MAX_MEM_SLOTS, GET_PROTOCOL_FEATURES, GET_QUEUE_NUM,
    GET_VRING_BASE, Message, PROTOCOL_FEATURES, REM_MEM_REG, RESET_OWNER, SET_BACKEND_REQ_FD, SET_CONFIG, SET_FEATURES,
    SET_INFLIGHT_FD, SET_MEM_TABLE, SET_OWNER, SET_PROTOCOL_FEATURES, SET_VRING_ADDR, SET_VRING_BASE, SET_VRING_CALL,
    SET_VRING_ENABLE, SET_VRING_ERR, SET_VRING_KICK, SET_VRING_NUM,
};
use super::ring::Addresses;
use super::violation::Violation;
use crate::runtime::Mapping;

/// With a queue's number, in a message that would else bring a descriptor.
const NO_DESCRIPTOR: u64 = 1 << 8;
const REGION_BYTES: usize = 32;
const CONFIG_HEADER: usize = 12;

#[derive(Default)]
pub(super) struct QueueSetup {
    pub size: u16,
    pub addresses: Option<Addresses>,
    pub base: u16,
    /// It runs only while it has one.
    pub kick: Option<Arc<OwnedFd>>,
    pub call: Option<Arc<OwnedFd>>,
    /// The protocol has queues start out so, but QEMU before 7.2 never enables those of a disk.
    pub is_disabled: bool,
}

pub(super) struct Setup {
    pub features: u64,
    pub protocol_features: u64,
    pub memory: GuestMemory,
    pub has_shrunk: Arc<AtomicBool>,
    pub queues: BTreeMap<usize, QueueSetup>,
    pub ledger: Arc<Ledger>,
    /// On which the VMM takes messages from us.
    pub channel: Option<OwnedFd>,
}

/// Which queues must stand still while a message is obeyed.
pub(super) enum Reach {
    None,
    One(usize),
    All,
}

/// A payload, and a descriptor.
pub(super) type Answer = (Vec<u8>, Option<OwnedFd>);

pub(super) fn reach(message: &Message) -> Result<Reach, Violation> {
    let number = match message.request {
        SET_VRING_NUM | SET_VRING_ADDR | SET_VRING_BASE | GET_VRING_BASE | SET_VRING_ENABLE => {
            message.u32_at(0)? as usize
        }
        SET_VRING_KICK | SET_VRING_CALL => usize::from(message.u64_at(0)? as u8),
        SET_FEATURES | RESET_OWNER | SET_MEM_TABLE | ADD_MEM_REG | REM_MEM_REG | SET_INFLIGHT_FD => {
            return Ok(Reach::All);
        }
        _ => return Ok(Reach::None),
    };
    if number < MOST_QUEUES { Ok(Reach::One(number)) } else { Err("it names a queue that does not exist".into()) }
}

/// A worker must never wait for one.
fn event_of(message: &mut Message) -> Result<Option<Arc<OwnedFd>>, Violation> {
    if message.u64_at(0)? & NO_DESCRIPTOR != 0 {
        return Ok(None);
    }
    let event = message.descriptor()?;
    fcntl(&event, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map_err(std::io::Error::from)?;
    Ok(Some(event.into()))
}

fn shape_of(message: &Message) -> Result<Shape, Violation> {
    let shape = Shape { queues: message.u16_at(16)?, queue_size: message.u16_at(18)? };
    if (1..=MOST_QUEUES).contains(&usize::from(shape.queues)) {
        Ok(shape)
    } else {
        Err("the inflight region is for no queue, or too many".into())
    }
}

impl Setup {
    pub(super) fn new() -> Result<Self, Violation> {
        let (features, protocol_features, memory, has_shrunk, queues, channel) = Default::default();
        Ok(Self {
            ledger: Ledger::private(&has_shrunk)?.into(),
            features,
            protocol_features,
            memory,
            has_shrunk,
            queues,
            channel,
        })
    }

    /// The queues within its [`reach`] stand still. `size` and `writable` are the volume's.
    pub(super) fn obey(
        &mut self,
        mut message: Message,
        size: u64,
        writable: bool,
    ) -> Result<Option<Answer>, Violation> {
        let number = |number: u64| Ok(Some((number.to_ne_bytes().into(), None)));
        if let Reach::One(queue) = reach(&message)? {
            return self.queues.entry(queue).or_default().obey(message);
        }
        match message.request {
            GET_FEATURES => return number(block::features(writable)),
            GET_PROTOCOL_FEATURES => return number(PROTOCOL_FEATURES),
            GET_QUEUE_NUM => return number(MOST_QUEUES as u64),
            GET_MAX_MEM_SLOTS => return number(MOST_REGIONS as u64),
            GET_CONFIG => {
                let (start, all) = (message.u32_at(0)? as usize, block::configuration(size));
                message.u32_at(8)?;
                let wanted = message.payload[CONFIG_HEADER..].iter_mut().zip(start..);
                wanted.for_each(|(byte, at)| *byte = all.get(at).copied().unwrap_or(0));
                return Ok(Some((message.payload, None)));
            }
            GET_INFLIGHT_FD => {
                let shape = shape_of(&message)?;
                message.payload[..16].copy_from_slice(&[shape.bytes(), 0].map(u64::to_ne_bytes).concat());
                return Ok(Some((message.payload, Some(shape.new_region()?))));
            }
            SET_FEATURES if message.u64_at(0)? & block::NOT_UNDERSTOOD != 0 => {
                return Err("it sets a feature that was not offered".into());
            }
            SET_FEATURES => self.features = message.u64_at(0)?,
            SET_PROTOCOL_FEATURES => self.protocol_features = message.u64_at(0)? & PROTOCOL_FEATURES,
            // The configuration has no field that a driver may change, and a queue in trouble ends the connection.
            SET_OWNER | SET_CONFIG | SET_VRING_ERR => {}
            RESET_OWNER => self.queues.clear(),
            SET_BACKEND_REQ_FD => self.channel = Some(message.descriptor()?),
            SET_MEM_TABLE => {
                self.memory = GuestMemory::default();
                (0..message.u32_at(0)? as usize).try_for_each(|index| self.add_region(&mut message, index))?;
            }
            ADD_MEM_REG => self.add_region(&mut message, 0)?,
            REM_MEM_REG => self.memory.remove(message.u64_at(8)?)?,
            SET_INFLIGHT_FD => {
                let (offset, shape) = (message.u64_at(8)?, shape_of(&message)?);
                self.ledger = Ledger::new(message.descriptor()?, offset, shape, &self.has_shrunk)?.into();
            }
            request => return Err(Violation(format!("it sends message {request}, which was not offered").into())),
        }
        Ok(None)
    }

    fn add_region(&mut self, message: &mut Message, index: usize) -> Result<(), Violation> {
        let [guest_address, length, vmm_address, offset] =
            [8, 16, 24, 32].map(|at| message.u64_at(at + index * REGION_BYTES));
        let offset = offset?;
        let mapping = Mapping::new(message.descriptor()?, offset, length?, &self.has_shrunk)?.into();
        self.memory.add(Region { guest_address: guest_address?, vmm_address: vmm_address?, offset, mapping })
    }

    /// The messages that would make it again: each a request, its payload in 64-bit words, and its descriptor.
    pub(super) fn retell(&self) -> Vec<(u32, Vec<u64>, Option<BorrowedFd<'_>>)> {
        let pair = |first: u32, second: u32| {
            u64::from_ne_bytes([first.to_ne_bytes(), second.to_ne_bytes()].concat().try_into().unwrap_or_default())
        };
        let mut all = vec![
            (SET_FEATURES, vec![self.features], None),
            (SET_PROTOCOL_FEATURES, vec![self.protocol_features], None),
        ];
        all.extend(self.channel.iter().map(|channel| (SET_BACKEND_REQ_FD, vec![0], Some(channel.as_fd()))));
        for Region { guest_address, vmm_address, offset, mapping } in self.memory.regions() {
            all.push((
                ADD_MEM_REG,
                vec![0, *guest_address, mapping.len() as u64, *vmm_address, *offset],
                Some(mapping.as_fd()),
            ));
        }
        if !self.ledger.is_private() {
            let (shape, offset) = (self.ledger.shape, self.ledger.offset);
            let counts =
                [shape.queues, shape.queue_size, 0, 0].map(u16::to_ne_bytes).concat().try_into().unwrap_or_default();
            all.push((
                SET_INFLIGHT_FD,
                vec![shape.bytes(), offset, u64::from_ne_bytes(counts)],
                Some(self.ledger.file()),
            ));
        }
        for (&number, queue) in &self.queues {
            let state = |value: u16| vec![pair(number as u32, value.into())];
            all.extend((queue.size > 0).then(|| (SET_VRING_NUM, state(queue.size), None)));
            all.extend([
                (SET_VRING_BASE, state(queue.base), None),
                (SET_VRING_ENABLE, state((!queue.is_disabled).into()), None),
            ]);
            all.extend(
                queue
                    .addresses
                    .map(|at| (SET_VRING_ADDR, [state(0), vec![at.descriptors, at.used, at.available]].concat(), None)),
            );
            for (request, event) in [(SET_VRING_CALL, &queue.call), (SET_VRING_KICK, &queue.kick)] {
                all.extend(event.iter().map(|event| (request, vec![number as u64], Some(event.as_fd()))));
            }
        }
        all
    }
}

impl QueueSetup {
    fn obey(&mut self, mut message: Message) -> Result<Option<Answer>, Violation> {
        let value = message.u32_at(4)?;
        match message.request {
            SET_VRING_NUM => {
                let size = u16::try_from(value).ok().filter(|size| size.is_power_of_two());
                self.size = size.ok_or("a queue's size is no power of two up to 32768")?;
            }
            SET_VRING_ADDR => {
                self.addresses = Some(Addresses {
                    descriptors: message.u64_at(8)?,
                    used: message.u64_at(16)?,
                    available: message.u64_at(24)?,
                });
            }
            SET_VRING_BASE => self.base = value as u16,
            SET_VRING_ENABLE => self.is_disabled = value == 0,
            SET_VRING_CALL => self.call = event_of(&mut message)?,
            SET_VRING_KICK => {
                self.kick = Some(event_of(&mut message)?.ok_or("a queue has no descriptor for its kicks")?)
            }
            _ => {
                self.kick = None;
                return Ok(Some(([message.u32_at(0)?, self.base.into()].map(u32::to_ne_bytes).concat(), None)));
            }
        }
        Ok(None)
    }
}
