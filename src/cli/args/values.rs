//! Reading single values.

use std::time::Duration;

use crate::commands::NewSize;
use crate::size::parse_size;

pub(super) fn mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o7777).ok_or("give an octal mode such as 644")
}

pub(super) fn owner(text: &str) -> Result<(u32, u32), &'static str> {
    let (user, group) = text.split_once(':').unwrap_or((text, text));
    user.parse().ok().zip(group.parse().ok()).ok_or("give numbers such as 1000:1000")
}

pub(super) fn new_size(text: &str) -> Result<NewSize, String> {
    Ok(match text.trim_start().split_at_checked(1) {
        Some(("+", change)) => NewSize::Larger { plus: parse_size(change)? },
        Some(("-", change)) if !change.starts_with('-') => NewSize::Smaller { minus: parse_size(change)? },
        _ => NewSize::Exactly(parse_size(text)?),
    })
}

pub(super) fn key_and_value(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("write a label as KEY=VALUE")?;
    Ok((key.into(), value.into()))
}

pub(super) fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.05..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give a number from 0.05 to 3600".into())
}
