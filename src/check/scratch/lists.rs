//! Lists in scratch space.

use super::{Region, Scratch, WORD};

/// Items of `N` words.
pub(in crate::check) struct List<const N: usize> {
    region: Region,
    length: usize,
}

impl<const N: usize> List<N> {
    pub fn new(scratch: &Scratch) -> Self {
        Self { region: Region::new(scratch), length: 0 }
    }

    pub fn len(&self) -> usize {
        self.length
    }

    pub fn push(&mut self, item: [u64; N]) {
        self.length += 1;
        self.set(self.length - 1, item);
    }

    pub fn get(&self, index: usize) -> [u64; N] {
        let mut bytes = [[0; WORD]; N];
        self.region.read((index * N * WORD) as u64, bytes.as_flattened_mut());
        bytes.map(u64::from_ne_bytes)
    }

    pub fn set(&mut self, index: usize, item: [u64; N]) {
        self.region.write((index * N * WORD) as u64, item.map(u64::to_ne_bytes).as_flattened());
    }

    pub fn iter(&self) -> impl Iterator<Item = [u64; N]> + '_ {
        (0..self.length).map(|index| self.get(index))
    }
}

/// Names with values, of any length.
pub(in crate::check) struct Pairs {
    region: Region,
    end: u64,
    count: usize,
}

impl Pairs {
    pub fn new(scratch: &Scratch) -> Self {
        Self { region: Region::new(scratch), end: 0, count: 0 }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn push(&mut self, name: &[u8], value: &[u8]) {
        for part in [[name, value].map(|part| (part.len() as u32).to_ne_bytes()).as_flattened(), name, value] {
            self.region.write(self.end, part);
            self.end += part.len() as u64;
        }
        self.count += 1;
    }

    pub fn iter(&self) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> + '_ {
        let mut at = 0;
        (0..self.count).map(move |_| {
            let mut lengths = [[0; 4]; 2];
            self.region.read(at, lengths.as_flattened_mut());
            at += size_of_val(&lengths) as u64;
            let parts = lengths.map(u32::from_ne_bytes).map(|length| {
                at += u64::from(length);
                self.region.bytes(at - u64::from(length), length as usize)
            });
            parts.into()
        })
    }
}
