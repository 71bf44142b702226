//! The header `WWW-Authenticate`.

/// Its scheme and its keys are in lower case.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Challenge {
    pub scheme: String,
    parameters: Vec<(String, String)>,
}

impl Challenge {
    /// One header may have several.
    pub fn parse_all(mut text: &str) -> Vec<Self> {
        let mut all: Vec<Self> = Vec::new();
        loop {
            text = text.trim_start_matches([' ', '\t', ',']);
            if text.is_empty() {
                return all;
            }
            let (word, rest) = text.split_at(text.find([' ', '\t', ',', '=']).unwrap_or(text.len()));
            let word = word.to_ascii_lowercase();
            text = rest.trim_start();
            match text.strip_prefix('=').map(str::trim_start).map(value_and_rest) {
                Some((value, rest)) => {
                    all.last_mut().into_iter().for_each(|last| last.parameters.push((word.clone(), value.clone())));
                    text = rest;
                }
                None => all.push(Self { scheme: word, parameters: Vec::new() }),
            }
        }
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.parameters.iter().find(|(known, _)| known == key).map(|(_, value)| &**value)
    }
}

fn value_and_rest(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_at(text.find([' ', ',']).unwrap_or(text.len()));
        return (value.into(), rest);
    };
    let (mut value, mut letters) = (String::new(), quoted.chars());
    while let Some(letter) = letters.next().filter(|&letter| letter != '"') {
        value.extend(if letter == '\\' { letters.next() } else { Some(letter) });
    }
    (value, letters.as_str())
}

#[cfg(test)]
mod tests {
    use super::Challenge;

    #[test]
    fn commas_and_quotes_stay_inside_values() {
        let all = Challenge::parse_all(r#"Basic realm="a \"b\"", BEARER Realm = x,scope="r:a:pull,push" , end="open"#);
        assert_eq!(all.iter().map(|each| &*each.scheme).collect::<Vec<_>>(), ["basic", "bearer"]);
        assert_eq!(all[0].get("realm"), Some(r#"a "b""#));
        assert_eq!(["realm", "scope", "end"].map(|key| all[1].get(key).unwrap()), ["x", "r:a:pull,push", "open"]);
        assert_eq!(Challenge::parse_all("=,= \"é"), []);
    }
}
