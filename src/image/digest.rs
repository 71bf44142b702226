//! Digests, and readers that are held to one.

use std::fmt;
use std::io::{self, Read};

use ring::digest::{Algorithm, Context, SHA256, SHA512};
use serde::Deserialize;

use super::problem::{excerpt, refusal};

const ALGORITHMS: [(&str, &Algorithm); 2] = [("sha256", &SHA256), ("sha512", &SHA512)];

/// Its text is safe in a path and in a URL.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Digest {
    /// Its place in [`ALGORITHMS`].
    algorithm: usize,
    hex: String,
}

impl TryFrom<String> for Digest {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text).ok_or_else(|| format!("{:?} is no sha256 or sha512 digest", excerpt(&text)))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.algorithm(), self.hex)
    }
}

impl Digest {
    pub fn parse(text: &str) -> Option<Self> {
        let (name, hex) = text.split_once(':')?;
        let algorithm = ALGORITHMS.iter().position(|known| (known.0, 2 * known.1.output_len()) == (name, hex.len()))?;
        hex.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')).then(|| Self { algorithm, hex: hex.into() })
    }

    /// By SHA-256.
    pub fn of(bytes: &[u8]) -> Self {
        Self::from_sum(0, ring::digest::digest(&SHA256, bytes))
    }

    fn from_sum(algorithm: usize, sum: ring::digest::Digest) -> Self {
        Self { algorithm, hex: sum.as_ref().iter().map(|byte| format!("{byte:02x}")).collect() }
    }

    pub fn algorithm(&self) -> &'static str {
        ALGORITHMS[self.algorithm].0
    }

    pub fn hex(&self) -> &str {
        &self.hex
    }

    pub fn verifier(&self) -> Verifier {
        Verifier { expected: self.clone(), sum: Context::new(ALGORITHMS[self.algorithm].1) }
    }

    pub fn verify(&self, bytes: &[u8]) -> io::Result<()> {
        let mut verifier = self.verifier();
        verifier.add(bytes);
        verifier.check()
    }
}

pub(crate) struct Verifier {
    expected: Digest,
    sum: Context,
}

impl Verifier {
    pub fn add(&mut self, bytes: &[u8]) {
        self.sum.update(bytes);
    }

    pub fn check(&self) -> io::Result<()> {
        let found = Digest::from_sum(self.expected.algorithm, self.sum.clone().finish());
        if found != self.expected {
            return Err(refusal(format!("it is damaged: its digest is {found}, and should be {}", self.expected)));
        }
        Ok(())
    }
}

/// Ends well only after the right number of bytes, with the right digest.
pub(super) struct Verified<R> {
    source: R,
    left: u64,
    verifier: Option<Verifier>,
}

impl<R> Verified<R> {
    pub fn new(source: R, size: u64, digest: Option<&Digest>) -> Self {
        Self { source, left: size, verifier: digest.map(Digest::verifier) }
    }
}

impl<R: Read> Read for Verified<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        let left = self.left.checked_sub(count as u64);
        self.left =
            left.ok_or_else(|| refusal("it is damaged: it is longer than the size that goes with its digest"))?;
        if count > 0 || buffer.is_empty() {
            self.verifier.iter_mut().for_each(|verifier| verifier.add(&buffer[..count]));
        } else if self.left > 0 {
            let left = self.left;
            return Err(refusal(format!(
                "it is damaged: it ends {left} bytes before the size that goes with its digest"
            )));
        } else {
            self.verifier.iter().try_for_each(Verifier::check)?;
        }
        Ok(count)
    }
}
