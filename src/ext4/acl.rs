//! POSIX access control lists, as attribute values and as text.

use std::collections::HashMap;

use super::bytes::Fields;

const VERSION: u32 = 2;
const ENTRY: usize = 8;
const NO_ID: u32 = u32::MAX;
/// Among an entry's rights: its id is only a place in [`Accounts`]. No finished volume has this bit.
const BY_NAME: u16 = 0x8000;

/// In the order that Linux demands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Tag {
    Owner = 0x01,
    User = 0x02,
    OwningGroup = 0x04,
    Group = 0x08,
    Mask = 0x10,
    Other = 0x20,
}

impl Tag {
    const ALL: [Self; 6] = [Self::Owner, Self::User, Self::OwningGroup, Self::Group, Self::Mask, Self::Other];

    fn has_id(self) -> bool {
        matches!(self, Self::User | Self::Group)
    }
}

#[derive(Clone, Copy)]
struct Entry {
    tag: Tag,
    id: u32,
    rights: u16,
}

#[derive(Default)]
pub(super) struct Acl(Vec<Entry>);

impl Acl {
    /// An attribute's value from outside.
    pub fn is_valid(value: &[u8]) -> bool {
        Self::decode(value).is_some_and(|acl| acl.0.iter().all(|entry| entry.rights <= 7))
    }

    pub fn decode(value: &[u8]) -> Option<Self> {
        let (entries, []) = value.strip_prefix(&VERSION.to_le_bytes())?.as_chunks::<ENTRY>() else { return None };
        let entry = |bytes: &[u8; ENTRY]| {
            let tag = Tag::ALL.into_iter().find(|&tag| tag as u16 == bytes.u16_at(0))?;
            let id = if tag.has_id() { Some(bytes.u32_at(4)).filter(|&id| id != NO_ID)? } else { NO_ID };
            Some(Entry { tag, id, rights: bytes.u16_at(2) })
        };
        entries.iter().map(entry).collect::<Option<_>>().map(Self)
    }

    pub fn encode(&self) -> Vec<u8> {
        let entry = |&Entry { tag, id, rights }| {
            [&(tag as u16).to_le_bytes()[..], &rights.to_le_bytes(), &u32::to_le_bytes(id)].concat()
        };
        VERSION.to_le_bytes().into_iter().chain(self.0.iter().flat_map(entry)).collect()
    }

    /// Adds an entry such as `user:1000:rw-`, `group:adm:r-x`, `user:lp:--x:71` or `mask:r--`.
    pub fn add_text(&mut self, text: &[u8], accounts: &mut Accounts) -> Option<()> {
        let fields: Vec<_> = text.split(|&byte| byte == b':').map(<[u8]>::trim_ascii).collect();
        let (tag, who, rights) = match fields[..] {
            [b"user" | b"u", b"", rights] => (Tag::Owner, None, rights),
            [b"user" | b"u", who, rights] | [b"user" | b"u", _, rights, who] => (Tag::User, Some(who), rights),
            [b"group" | b"g", b"", rights] => (Tag::OwningGroup, None, rights),
            [b"group" | b"g", who, rights] | [b"group" | b"g", _, rights, who] => (Tag::Group, Some(who), rights),
            [b"mask" | b"m", b"", rights] | [b"mask" | b"m", rights] => (Tag::Mask, None, rights),
            [b"other" | b"o", b"", rights] | [b"other" | b"o", rights] => (Tag::Other, None, rights),
            _ => return None,
        };
        rights.iter().all(|right| b"rwx-".contains(right)).then_some(())?;
        let rights = b"rwx".iter().fold(0, |bits, right| bits << 1 | u16::from(rights.contains(right)));
        self.0.push(match who.map(|who| (who, id_in(who))) {
            None => Entry { tag, id: NO_ID, rights },
            Some((_, Some(id))) => Entry { tag, id, rights },
            Some((name, None)) => Entry { tag, id: accounts.ask_for(tag, &unquoted(name))?, rights: rights | BY_NAME },
        });
        Some(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a mode says as much.
    pub fn is_plain(&self) -> bool {
        self.rights(Tag::Mask).is_none()
    }

    fn rights(&self, tag: Tag) -> Option<u16> {
        self.0.iter().find(|entry| entry.tag == tag).map(|entry| entry.rights)
    }

    /// Puts it in order, and adds the entries that Linux demands, by the file's mode.
    pub fn complete(&mut self, mode: u32) {
        for (tag, shift) in [(Tag::Owner, 6), (Tag::OwningGroup, 3), (Tag::Other, 0)] {
            self.0.push(Entry { tag, id: NO_ID, rights: (mode >> shift & 7) as u16 });
        }
        if self.0.iter().any(|entry| entry.tag.has_id()) {
            let limited = self.0.iter().filter(|entry| entry.tag.has_id()).map(|entry| entry.rights);
            let rights = limited.chain(self.rights(Tag::OwningGroup)).fold(0, |all, rights| all | rights & 7);
            self.0.push(Entry { tag: Tag::Mask, id: NO_ID, rights });
        }
        self.sort();
    }

    /// Of two entries for the same party, the earlier stays.
    fn sort(&mut self) {
        let party = |entry: &Entry| (entry.tag, entry.rights & BY_NAME, entry.id);
        self.0.sort_by_key(party);
        self.0.dedup_by_key(|entry| party(entry));
    }

    /// The nine bits of the mode of a file with this access ACL.
    pub fn mode(&self) -> u32 {
        let group = self.rights(Tag::Mask).or(self.rights(Tag::OwningGroup));
        let classes = [self.rights(Tag::Owner), group, self.rights(Tag::Other)];
        classes.into_iter().fold(0, |mode, rights| mode << 3 | u32::from(rights.unwrap_or(0)))
    }

    /// Gives the entries that go by name their numbers, and takes out those that have none.
    pub fn resolve(&mut self, accounts: &Accounts, mut unknown: impl FnMut(&[u8])) {
        self.0.retain_mut(|entry| {
            if entry.rights & BY_NAME == 0 {
                return true;
            }
            let (tag, name) = &accounts.wanted[entry.id as usize];
            let id = accounts.known.get(&(*tag, name.clone())).and_then(|account| account.id);
            (entry.id, entry.rights) = (id.unwrap_or(NO_ID), entry.rights & !BY_NAME);
            id.or_else(|| {
                unknown(name);
                None
            })
            .is_some()
        });
        self.sort();
    }
}

pub(super) fn id_in(text: &[u8]) -> Option<u32> {
    str::from_utf8(text).ok()?.parse().ok().filter(|&id| id != NO_ID)
}

/// libacl writes a blank or a separator in a name as `\` and three octal digits, and `\` itself twice.
fn unquoted(mut text: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    loop {
        let byte;
        (byte, text) = match *text {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ref rest @ ..] => {
                ((high & 7) << 6 | (middle & 7) << 3 | low & 7, rest)
            }
            [b'\\', byte @ b'\\', ref rest @ ..] | [byte, ref rest @ ..] => (byte, rest),
            [] => return name,
        };
        name.push(byte);
    }
}

#[derive(Default)]
struct Account {
    id: Option<u32>,
    /// Its place among the wanted.
    place: Option<u32>,
}

/// The names of users and groups in a tar. An ACL may use one long before the tar tells its number.
#[derive(Default)]
pub(super) struct Accounts {
    known: HashMap<(Tag, Vec<u8>), Account>,
    wanted: Vec<(Tag, Vec<u8>)>,
}

impl Accounts {
    /// How many names are kept that an ACL asks for, and how many that none does.
    const MOST: usize = 1 << 15;
    const MAX_NAME: usize = 256;

    pub fn any_wanted(&self) -> bool {
        !self.wanted.is_empty()
    }

    fn ask_for(&mut self, tag: Tag, name: &[u8]) -> Option<u32> {
        let key = (tag, name.to_vec());
        if let Some(place) = self.known.get(&key).and_then(|account| account.place) {
            return Some(place);
        }
        (self.wanted.len() < Self::MOST && name.len() <= Self::MAX_NAME).then_some(())?;
        self.wanted.push(key.clone());
        Some(*self.known.entry(key).or_default().place.insert(self.wanted.len() as u32 - 1))
    }

    /// The last number given for a name counts.
    pub fn learn(&mut self, tag: Tag, name: &[u8], id: u32) {
        let key = (tag, name.to_vec());
        let has_room = self.known.len() - self.wanted.len() < Self::MOST && (1..=Self::MAX_NAME).contains(&name.len());
        if id != NO_ID && (has_room || self.known.contains_key(&key)) {
            self.known.entry(key).or_default().id = Some(id);
        }
    }
}
