//! Names in a folder that ignores case. Linux compares and hashes them folded and decomposed, as of Unicode 12.1.

use std::borrow::Cow;
use std::iter::once;
use std::sync::LazyLock;

use caseless::Caseless;
use regex_syntax::hir::{Class, ClassUnicodeRange, HirKind};
use unicode_normalization::char::{canonical_combining_class, decompose_canonical};

/// The superblock's number for that encoding, the only one.
pub(super) const UTF8_12_1: u16 = 1;

/// Unicode never changes how it folds or decomposes a character that it has, so later tables serve for these.
static KNOWN: LazyLock<Characters> = LazyLock::new(|| Characters::with(r"\p{Age=12.1}"));
/// Some of these are yet to be assigned. U+180F joined them later.
static IGNORED: LazyLock<Characters> =
    LazyLock::new(|| Characters::with(r"[\p{Default_Ignorable_Code_Point}--\u180f]"));

struct Characters(Vec<ClassUnicodeRange>);

impl Characters {
    fn with(property: &str) -> Self {
        match regex_syntax::parse(property).map(|class| class.into_kind()) {
            Ok(HirKind::Class(Class::Unicode(class))) => Self(class.ranges().to_vec()),
            _ => unreachable!("{property} is a property of Unicode"),
        }
    }

    fn has(&self, character: char) -> bool {
        let next = self.0.get(self.0.partition_point(|range| range.end() < character));
        next.is_some_and(|range| range.start() <= character)
    }
}

/// A name that is not UTF-8 stays as it is.
pub(super) fn fold(name: &[u8]) -> Cow<'_, [u8]> {
    if name.is_ascii() {
        return name.to_ascii_lowercase().into();
    }
    let Ok(name) = str::from_utf8(name) else { return name.into() };
    // Each character with its combining class. One that is left out still parts the marks around it.
    let mut parts: Vec<(u8, Option<char>)> = Vec::new();
    for character in name.chars() {
        if IGNORED.has(character) {
            parts.push((0, None));
        } else if !KNOWN.has(character) {
            parts.push((0, Some(character)));
        } else {
            let mut add = |part| {
                parts.extend(once(part).default_case_fold().map(|part| (canonical_combining_class(part), Some(part))));
            };
            once(character).default_case_fold().for_each(|folded| decompose_canonical(folded, &mut add));
        }
    }
    parts.split_mut(|part| part.0 == 0).for_each(|marks| marks.sort_by_key(|mark| mark.0));
    parts.into_iter().filter_map(|part| part.1).collect::<String>().into_bytes().into()
}
