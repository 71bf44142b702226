//! Mount options, as mount(8) and fstab have them.

use nix::mount::MsFlags;

/// Each flag with the option that sets it, and the one that clears it.
const FLAGS: [(MsFlags, &str, &str); 14] = [
    (MsFlags::MS_RDONLY, "ro", "rw"),
    (MsFlags::MS_NOSUID, "nosuid", "suid"),
    (MsFlags::MS_NODEV, "nodev", "dev"),
    (MsFlags::MS_NOEXEC, "noexec", "exec"),
    (MsFlags::MS_SYNCHRONOUS, "sync", "async"),
    (MsFlags::MS_DIRSYNC, "dirsync", "nodirsync"),
    (MsFlags::MS_MANDLOCK, "mand", "nomand"),
    (MsFlags::MS_NOATIME, "noatime", "atime"),
    (MsFlags::MS_NODIRATIME, "nodiratime", "diratime"),
    (MsFlags::MS_RELATIME, "relatime", "norelatime"),
    (MsFlags::MS_STRICTATIME, "strictatime", "nostrictatime"),
    (MsFlags::MS_LAZYTIME, "lazytime", "nolazytime"),
    (MsFlags::MS_I_VERSION, "iversion", "noiversion"),
    (MsFlags::from_bits_retain(256), "nosymfollow", "symfollow"),
];
const PROPAGATIONS: [(MsFlags, &str); 4] = [
    (MsFlags::MS_PRIVATE, "private"),
    (MsFlags::MS_SHARED, "shared"),
    (MsFlags::MS_SLAVE, "slave"),
    (MsFlags::MS_UNBINDABLE, "unbindable"),
];
/// They speak to mount(8) or to systemd.
const NOT_THE_KERNELS: [&str; 9] = ["", "defaults", "auto", "noauto", "nofail", "_netdev", "nouser", "silent", "loud"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MountOptions {
    pub(super) flags: MsFlags,
    pub(super) propagation: Option<MsFlags>,
    /// The file system's own.
    pub(super) data: Vec<String>,
    pub scratch: bool,
    pub partition: Option<u32>,
    pub is_remount: bool,
    pub makes_folder: bool,
}

impl MountOptions {
    pub(crate) fn is_read_only(&self) -> bool {
        self.flags.contains(MsFlags::MS_RDONLY)
    }

    /// With more options at the end.
    pub(crate) fn and(&self, text: &str) -> Self {
        let (mut all, mut is_quoted) = (self.clone(), false);
        let is_end = |character| {
            is_quoted ^= character == '"';
            character == ',' && !is_quoted
        };
        text.split(is_end).for_each(|option| all.add(option));
        all
    }

    fn add(&mut self, option: &str) {
        let name = option.split_once('=').map_or(option, |(name, _)| name);
        let propagation = PROPAGATIONS.iter().find(|(_, name)| option.strip_prefix('r').unwrap_or(option) == *name);
        let number = option.split_once('=').and_then(|(_, value)| value.parse().ok());
        match (FLAGS.iter().find(|(_, on, off)| [*on, *off].contains(&option)), name) {
            (Some((flag, on, _)), _) => self.flags.set(*flag, option == *on),
            (_, "scratch") => self.scratch = true,
            (_, "partition") if number.is_some() => self.partition = number,
            (_, "remount") => self.is_remount = true,
            (_, "X-mount.mkdir" | "x-mount.mkdir") => self.makes_folder = true,
            (_, "user" | "users") => self.flags |= MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC,
            (_, "owner" | "group") => self.flags |= MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
            _ if propagation.is_some() => self.propagation = propagation.map(|found| found.0),
            _ if NOT_THE_KERNELS.contains(&option)
                || name == "comment"
                || name.to_ascii_lowercase().starts_with("x-") => {}
            _ => self.data.push(option.into()),
        }
    }
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            flags: MsFlags::empty(),
            propagation: None,
            data: Vec::new(),
            scratch: false,
            partition: None,
            is_remount: false,
            makes_folder: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_option_goes_where_it_belongs_and_the_last_word_wins() {
        let text =
            r#"defaults,ro,noatime,_netdev,x-systemd.after=a,discard,user,exec,rw,context="a,ro",scratch,,rslave"#;
        let options = MountOptions::default().and(text);
        assert_eq!(options.flags, MsFlags::MS_NOATIME | MsFlags::MS_NOSUID | MsFlags::MS_NODEV);
        assert_eq!(options.data, ["discard", r#"context="a,ro""#]);
        assert_eq!((options.scratch, options.is_remount, options.propagation), (true, false, Some(MsFlags::MS_SLAVE)));
    }
}
