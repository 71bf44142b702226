//! Putting users' text and numbers on a screen.

use std::borrow::Cow;

use unicode_width::UnicodeWidthStr;

/// Characters that would move the cursor, start a line or reorder what follows.
fn acts(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub(super) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(acts) {
        return text.into();
    }
    text.chars().map(|each| if acts(each) { each.escape_default().to_string() } else { each.into() }).collect()
}

pub(super) use crate::size::shown as size;

/// Unix seconds as a day and a minute in UTC.
pub(super) fn date(seconds: i64) -> String {
    // Counted from 1 March of the year 0, leap days fall at the ends of years, and every 400 years repeat.
    let (days, minutes) = (seconds.div_euclid(86_400) + 719_468, seconds.rem_euclid(86_400) / 60);
    let (cycle, day) = (days.div_euclid(146_097), days.rem_euclid(146_097));
    let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let day = day - (365 * year + year / 4 - year / 100);
    let month = (5 * day + 2) / 153;
    let (year, month, day) = (400 * cycle + year + month / 10, (month + 2) % 12 + 1, day - (153 * month + 2) / 5 + 1);
    format!("{year}-{month:02}-{day:02} {:02}:{:02}", minutes / 60, minutes % 60)
}

/// Aligned lines. A heading that starts with `>` sets its column to the right; with only empty ones, there is none.
pub(super) fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let first = headings.iter().any(|text| !text.is_empty()).then(|| headings.map(|text| text.replace('>', "")));
    let rows: Vec<_> = first.into_iter().chain(rows).map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let mut text = String::new();
    for row in &rows {
        let mut gap = 0;
        for (column, cell) in row.iter().enumerate() {
            let padding = widths[column] - cell.width();
            let before = if headings[column].starts_with('>') { padding } else { 0 };
            gap += before;
            if !cell.is_empty() {
                text.extend(std::iter::repeat_n(' ', std::mem::take(&mut gap)));
                text += cell;
            }
            gap += padding - before + 2;
        }
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_keep_one_decimal() {
        let shown = [0, 1023, 1536, 10 << 30, u64::MAX].map(size);
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "10 GiB", "16 EiB"]);
    }

    #[test]
    fn tables_align_wide_scripts_and_escape_controls() {
        let rows = [["卷".into(), "1".into(), "a\n\x1b[2J\u{202e}".into()], ["abcde".into(), "22".into(), "".into()]];
        assert_eq!(table(["NAME", ">N", "X"], rows), "NAME    N  X\n卷      1  a\\n\\u{1b}[2J\\u{202e}\nabcde  22\n");
    }

    #[test]
    fn dates_know_leap_days() {
        assert_eq!(
            [-1, 951_782_400, 4_107_542_400].map(date),
            ["1969-12-31 23:59", "2000-02-29 00:00", "2100-03-01 00:00"]
        );
    }
}
