//! Words for the commands that messages suggest.

/// `word`, as a shell must be given it.
pub(crate) fn quoted(word: impl ToString) -> String {
    let word = word.to_string();
    let plain = !word.is_empty() && word.chars().all(|each| each.is_alphanumeric() || "/._-+:@%,=".contains(each));
    if plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_plain_words_go_without_quotes() {
        assert_eq!(["ci/a@1", "it's $x", ""].map(super::quoted), ["ci/a@1", r"'it'\''s $x'", "''"]);
    }
}
