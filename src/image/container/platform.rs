//! The machine that an image is for.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;

/// In the names that Go uses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub(crate) struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl FromStr for Platform {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        match text.split('/').collect::<Vec<_>>()[..] {
            [os, architecture, ref variant @ ..] if variant.len() < 2 && !text.split('/').any(str::is_empty) => {
                Ok(Self {
                    os: os.into(),
                    architecture: architecture.into(),
                    variant: variant.first().map(|&variant| variant.into()),
                })
            }
            _ => Err("write OS/ARCH or OS/ARCH/VARIANT, such as linux/arm64"),
        }
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.os, self.architecture)?;
        self.stated_variant().map_or(Ok(()), |variant| write!(formatter, "/{variant}"))
    }
}

impl Platform {
    pub fn of_this_machine() -> Self {
        let architecture = match std::env::consts::ARCH {
            "powerpc64" if cfg!(target_endian = "little") => "ppc64le",
            "powerpc64" => "ppc64",
            "loongarch64" => "loong64",
            other => in_go(other),
        };
        Self { os: "linux".into(), architecture: architecture.into(), variant: None }
    }

    /// False also for the attestations that an index lists beside its images.
    pub fn is_known(&self) -> bool {
        !matches!(&*self.architecture, "" | "unknown")
    }

    fn stated_variant(&self) -> Option<&str> {
        self.variant.as_deref().filter(|variant| !variant.is_empty())
    }

    fn variant(&self) -> &str {
        self.stated_variant().unwrap_or(match in_go(&self.architecture) {
            "amd64" => "v1",
            "arm64" => "v8",
            "arm" => "v7",
            _ => "",
        })
    }

    /// How well `offered` does for this one, if at all. Less is better.
    pub fn distance_to(&self, offered: &Self) -> Option<u8> {
        if (&self.os, in_go(&self.architecture)) != (&offered.os, in_go(&offered.architecture)) {
            return None;
        }
        if self.variant() == offered.variant() {
            return Some(0);
        }
        (self.stated_variant().is_none() || offered.stated_variant().is_none()).then_some(1)
    }
}

fn in_go(architecture: &str) -> &str {
    match architecture {
        "x86_64" | "x86-64" => "amd64",
        "aarch64" => "arm64",
        "x86" | "i386" | "i686" => "386",
        other => other,
    }
}
