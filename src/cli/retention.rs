//! Snapshots in time: naming one by the clock, and choosing those that a policy keeps.

use std::time::{Duration, SystemTime};

use super::args::Keep;
use super::text::date;

const DAY: u64 = 86_400;

pub(super) fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The milliseconds keep apart snapshots that follow each other at once.
fn tag_at(time: Duration) -> String {
    let minute = date(time.as_secs() as i64).replace(' ', "T").replace(':', "-");
    format!("{minute}-{:02}.{:03}Z", time.as_secs() % 60, time.subsec_millis())
}

/// `name`, with the time for a tag if it has none.
pub(super) fn tagged(name: String) -> String {
    if name.contains('@') { name } else { format!("{name}@{}", tag_at(now())) }
}

/// Whether `text` fits a `pattern` with `*` and `?`.
pub(super) fn fits(pattern: &str, text: &str) -> bool {
    let text: Vec<char> = text.chars().collect();
    // For each start of the text, by its length: whether the pattern so far fits it.
    let mut fitting: Vec<bool> = (0..=text.len()).map(|length| length == 0).collect();
    for wanted in pattern.chars() {
        if wanted == '*' {
            let shortest = fitting.iter().position(|&fits| fits).unwrap_or(fitting.len());
            fitting[shortest..].fill(true);
        } else {
            let longer = text.iter().zip(&fitting).map(|(&found, &fits)| fits && ['?', found].contains(&wanted));
            fitting = [false].into_iter().chain(longer).collect();
        }
    }
    fitting[text.len()]
}

/// The day's date, without its last `dropped` characters.
fn calendar(time: u64, dropped: usize) -> String {
    let date = date(time as i64);
    date[..date.len() - " 00:00".len() - dropped].into()
}

/// For each of one volume's snapshots, given by their times from the newest on: why it is kept, if it is.
pub(super) fn reasons(keep: &Keep, times: &[u64], now: u64) -> Vec<Vec<String>> {
    type Period = fn(usize, u64) -> String;
    let rules: [(&str, Option<u64>, Period); 6] = [
        ("last", keep.last, |place, _| place.to_string()),
        ("hourly", keep.hourly, |_, time| (time / 3600).to_string()),
        ("daily", keep.daily, |_, time| (time / DAY).to_string()),
        // 1970 began on a Thursday.
        ("weekly", keep.weekly, |_, time| ((time / DAY + 3) / 7).to_string()),
        ("monthly", keep.monthly, |_, time| calendar(time, "-01".len())),
        ("yearly", keep.yearly, |_, time| calendar(time, "-01-01".len())),
    ];
    let mut reasons = vec![Vec::new(); times.len()];
    for (rule, count, period_of) in rules {
        let (mut left, mut previous) = (count.unwrap_or(0), None);
        for (place, &time) in times.iter().enumerate() {
            if left == 0 {
                break;
            }
            let period = Some(period_of(place, time));
            if period != previous {
                reasons[place].push(rule.into());
                (left, previous) = (left - 1, period);
            } else if place == times.len() - 1 {
                // History is shorter than the rule asks for, so it is kept from its start.
                reasons[place].push(format!("oldest {rule}"));
            }
        }
    }
    if let Some(span) = keep.within {
        // One snapshot from a clock that ran ahead must not make all others old.
        let newest = times.iter().copied().find(|&time| time <= now).unwrap_or(0);
        let recent = times.iter().zip(&mut reasons).filter(|(time, _)| time.saturating_add(span) > newest);
        recent.for_each(|(_, reasons)| reasons.push("within".into()));
    }
    reasons
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Monday, 6 January 2025, at noon.
    const MONDAY: u64 = 1_736_164_800;

    /// Of snapshots at noon and midnight over 40 days, the times of those that are kept.
    fn kept(keep: Keep) -> Vec<String> {
        let times: Vec<u64> = (0..80).map(|halves| MONDAY - halves * DAY / 2).collect();
        let kept = times.iter().zip(reasons(&keep, &times, MONDAY)).filter(|(_, reasons)| !reasons.is_empty());
        kept.map(|(&time, _)| date(time as i64)[5..13].into()).collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_of_its_periods() {
        let none = Keep::default;
        assert_eq!(kept(Keep { last: Some(2), ..none() }), ["01-06 12", "01-06 00"]);
        assert_eq!(kept(Keep { hourly: Some(3), ..none() }), ["01-06 12", "01-06 00", "01-05 12"]);
        assert_eq!(kept(Keep { daily: Some(3), ..none() }), ["01-06 12", "01-05 12", "01-04 12"]);
        assert_eq!(kept(Keep { weekly: Some(3), ..none() }), ["01-06 12", "01-05 12", "12-29 12"]);
        assert_eq!(kept(Keep { monthly: Some(3), ..none() }), ["01-06 12", "12-31 12", "11-30 12"]);
        assert_eq!(kept(Keep { yearly: Some(2), ..none() }), ["01-06 12", "12-31 12"]);
        assert_eq!(kept(Keep { yearly: Some(3), ..none() }), ["01-06 12", "12-31 12", "11-28 00"]);
        assert_eq!(kept(Keep { within: Some(DAY), ..none() }), ["01-06 12", "01-06 00"]);
        assert_eq!(kept(Keep { last: Some(2), daily: Some(2), ..none() }), ["01-06 12", "01-06 00", "01-05 12"]);
    }

    #[test]
    fn a_snapshot_from_the_future_ages_no_other() {
        let keep = Keep { within: Some(DAY), ..Keep::default() };
        let kept = reasons(&keep, &[MONDAY + 900 * DAY, MONDAY, MONDAY - 2 * DAY], MONDAY);
        assert_eq!(kept.iter().map(Vec::len).collect::<Vec<_>>(), [1, 1, 0]);
    }

    #[test]
    fn tags_and_patterns() {
        let tag = tag_at(Duration::from_millis(MONDAY * 1000 + 7042));
        assert_eq!(tag, "2025-01-06T12-00-07.042Z");
        assert!(["*", "2025*", "????-??-??T*Z", "*-*-*.042?", &tag].iter().all(|pattern| fits(pattern, &tag)));
        assert!(!["", "2025", "*T", "?", "*Z?"].iter().any(|pattern| fits(pattern, &tag)));
    }
}
