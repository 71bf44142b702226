//! A local file or block device, with direct I/O.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};

use super::{Access, Action, Device, Medium, OpenError, Request, Traits};
use crate::runtime::{Buffer, FileAction, FileOp, Heir, Memory, run_file_op};
use crate::size::shown;

const KEEP: FallocateFlags = FallocateFlags::FALLOC_FL_KEEP_SIZE;
const PUNCH: FallocateFlags = FallocateFlags::FALLOC_FL_PUNCH_HOLE.union(KEEP);
const ZERO: FallocateFlags = FallocateFlags::FALLOC_FL_ZERO_RANGE.union(KEEP);

pub(super) struct LocalFile {
    file: Arc<File>,
    pub is_drive: bool,
    /// A drive may ignore any part of a discard that does not fill such a unit.
    pub discard_unit: u64,
}

pub(super) fn open(path: &Path, access: Access) -> Result<Device, OpenError> {
    // Opening a pipe would block, so the type is looked at first.
    let (exists, is_drive) = match fs::metadata(path) {
        Ok(found) if found.is_file() || found.file_type().is_block_device() => (true, !found.is_file()),
        Ok(_) => return Err(OpenError::Unsuitable("it is neither a file nor a block device".into())),
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
        Err(_) if access == Access::Create => (false, false),
        Err(_) => return Err(OpenError::Missing),
    };
    let file = OpenOptions::new()
        .read(true)
        .write(access != Access::ReadOnly)
        .create(!exists)
        .mode(0o600)
        .custom_flags(if is_drive { libc::O_EXCL } else { 0 })
        .open(path)
        .map_err(|error| match error.kind() {
            ErrorKind::ResourceBusy => OpenError::InUse("another process or a mounted file system".into()),
            _ => error.into(),
        })?;
    // The exclusive open keeps others off a drive. A lock on one would hold up udev.
    if !is_drive {
        lock(&file, access)?;
    }
    if !exists {
        // A new pool must not vanish with its name.
        File::open(path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new(".")))?.sync_all()?;
    }
    let traits = if is_drive { drive_traits(&file)? } else { file_traits(&file) };
    let discard_unit = is_drive.then(|| queue_limit(&file, "discard_granularity")).flatten().unwrap_or(0).max(4096);
    Ok(Device::on(traits, Medium::Local(LocalFile { file: Arc::new(file), is_drive, discard_unit })))
}

fn lock(file: &File, access: Access) -> Result<(), OpenError> {
    let locked = if access == Access::ReadOnly { file.try_lock_shared() } else { file.try_lock() };
    locked.map_err(|error| match error {
        TryLockError::WouldBlock => OpenError::InUse("another process".into()),
        TryLockError::Error(error) => error.into(),
    })
}

/// Turns direct I/O on, and returns the smallest size that works with it.
fn enable_direct_io(file: &File) -> Option<u64> {
    fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).ok()?;
    let sector = required_alignment(file).unwrap_or_else(|| {
        // A hole reads at any size, so only a refusal proves anything. An overlay takes the flag and refuses later.
        let read = |size| file.read_at(&mut Buffer::zeroed(size), 0);
        match read(512) {
            Ok(1..) => 512,
            _ if read(4096).is_err_and(|error| error.kind() == ErrorKind::InvalidInput) => 0,
            _ => 4096,
        }
    });
    if !(1..=4096).contains(&sector) {
        let _ = fcntl(file, FcntlArg::F_SETFL(OFlag::empty()));
        return None;
    }
    Some(if sector <= 512 { 512 } else { 4096 })
}

/// What the kernel says that direct I/O needs, if it says: zero means that it does not work.
#[allow(unsafe_code)]
fn required_alignment(file: &File) -> Option<u64> {
    use std::os::fd::AsRawFd;
    // SAFETY: all zeroes is a valid `statx`, and the call writes only into that structure.
    let (result, status) = unsafe {
        let mut status: libc::statx = std::mem::zeroed();
        (
            libc::statx(file.as_raw_fd(), c"".as_ptr(), libc::AT_EMPTY_PATH, libc::STATX_DIOALIGN, &raw mut status),
            status,
        )
    };
    (result == 0 && status.stx_mask & libc::STATX_DIOALIGN != 0)
        .then(|| u64::from(status.stx_dio_offset_align.max(status.stx_dio_mem_align)))
}

fn file_traits(file: &File) -> Traits {
    let direct = enable_direct_io(file);
    Traits {
        sector: direct.unwrap_or(512),
        zeroes_cheaply: true,
        sparse: true,
        page_cache_reason: direct.is_none().then_some("its file system does not support O_DIRECT"),
    }
}

fn queue_limit(drive: &File, name: &str) -> Option<u64> {
    let number = drive.metadata().ok()?.rdev();
    let home = format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number));
    // A partition keeps its limits in its parent.
    let text = fs::read_to_string(format!("{home}/queue/{name}"))
        .or_else(|_| fs::read_to_string(format!("{home}/../queue/{name}")));
    text.ok()?.trim().parse().ok()
}

fn drive_traits(file: &File) -> Result<Traits, OpenError> {
    let sector = enable_direct_io(file)
        .ok_or_else(|| OpenError::Unsuitable("its sectors are neither 512 bytes nor 4 KiB".into()))?;
    let zeroes_cheaply = queue_limit(file, "write_zeroes_max_bytes").is_some_and(|bytes| bytes > 0);
    Ok(Traits { sector, zeroes_cheaply, sparse: false, page_cache_reason: None })
}

fn is_unsupported(result: &io::Result<()>) -> bool {
    result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EOPNOTSUPP))
}

impl Drop for LocalFile {
    /// A ring can hold on to the file, and so to its lock, long after its last operation has completed.
    fn drop(&mut self) {
        if let Some(file) = Arc::get_mut(&mut self.file) {
            let _ = file.unlock();
        }
    }
}

impl LocalFile {
    pub(super) fn size(&self) -> io::Result<u64> {
        (&*self.file).seek(SeekFrom::End(0))
    }

    /// Punching past the end changes nothing but the file's times.
    pub(super) fn can_punch(&self) -> bool {
        let past_end = self.file.metadata().map(|found| found.len().next_multiple_of(1 << 20) as i64);
        past_end.is_ok_and(|past_end| fallocate(&*self.file, PUNCH, past_end, 4096).is_ok())
    }

    pub(super) fn holds_data(&self) -> io::Result<bool> {
        let (mut buffer, mut offset) = (Buffer::zeroed(1 << 20), 0);
        loop {
            offset = match nix::unistd::lseek(&*self.file, offset as i64, nix::unistd::Whence::SeekData) {
                Ok(data) => data as u64 - data as u64 % 4096,
                Err(nix::Error::ENXIO) => return Ok(false),
                Err(_) => offset,
            };
            let count = self.file.read_at(&mut buffer, offset)?;
            let found = buffer[..count].iter().any(|&byte| byte != 0);
            if found || count < buffer.len() {
                return Ok(found);
            }
            offset += count as u64;
        }
    }

    pub(super) fn host_percent_full(&self) -> Option<u64> {
        let host = nix::sys::statvfs::fstatvfs(&*self.file).ok()?;
        // As df counts: what only root may use is left out.
        let used = host.blocks().saturating_sub(host.blocks_free());
        (used * 100).checked_div(used + host.blocks_available())
    }

    pub(super) fn enlarge(&self, size: u64) -> io::Result<()> {
        if self.is_drive {
            return Err(io::Error::other(format!("the device holds only {}", shown(self.size()?))));
        }
        self.file.set_len(size)?;
        self.file.sync_all()
    }

    pub(super) async fn run(&self, request: Request, heir: &dyn Fn() -> Heir) -> io::Result<()> {
        let Request { action, offset, length, memory } = request;
        match action {
            Action::Read => self.transfer(FileAction::Read, offset, memory, heir).await,
            Action::Write => self.transfer(FileAction::Write, offset, memory, heir).await,
            _ => Box::pin(self.change_range(action, offset, length, heir)).await,
        }
    }

    async fn change_range(&self, action: Action, offset: u64, length: u64, heir: &dyn Fn() -> Heir) -> io::Result<()> {
        let call = async |action: FileAction| {
            let op = FileOp { file: self.file.clone(), action, offset, memory: Memory::default() };
            run_file_op(op, heir).await.1.map(drop)
        };
        let allocate = |mode: FallocateFlags| call(FileAction::Allocate { mode, length });
        let optional = |result: io::Result<()>| if is_unsupported(&result) { Ok(()) } else { result };
        match action {
            Action::Zero => {
                // On a drive, a punch is the zeroing command that may also deallocate.
                let result = allocate(if self.is_drive { PUNCH } else { ZERO }).await;
                if !is_unsupported(&result) {
                    result
                } else if self.is_drive {
                    allocate(ZERO).await
                } else {
                    allocate(PUNCH).await?;
                    optional(allocate(KEEP).await)
                }
            }
            Action::Provision if self.is_drive => Ok(()),
            Action::Provision => optional(allocate(KEEP).await),
            Action::Discard if self.is_drive => optional(call(FileAction::Discard { length }).await),
            Action::Discard => optional(allocate(PUNCH).await),
            _ => call(FileAction::SyncData).await,
        }
    }

    /// Reads or writes all of `rest`, in as many calls as it takes.
    async fn transfer(
        &self,
        action: FileAction,
        mut offset: u64,
        mut rest: Memory,
        heir: &dyn Fn() -> Heir,
    ) -> io::Result<()> {
        while !rest.is_empty() {
            let result;
            (rest, result) = run_file_op(FileOp { file: self.file.clone(), action, offset, memory: rest }, heir).await;
            match result? {
                0 => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the device ends early")),
                count => offset += rest.split_to(count).len() as u64,
            }
        }
        Ok(())
    }
}
