//! Parses the TEXT segment: keywords and their values, delimited by the segment's first byte.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

#[derive(Default)]
pub struct Keywords {
    /// Names and values in the file's order. Standard names, which start with `$`, are upper-cased.
    pub pairs: Vec<(String, String)>,
    positions: HashMap<String, usize>,
}

impl Keywords {
    /// Adds a segment's keywords. A repeated keyword keeps its first value.
    ///
    /// A doubled delimiter is an escaped delimiter. But many instruments write empty values, which
    /// look the same, so directly after a keyword's name it is read as an empty value.
    pub fn parse(&mut self, segment: &[u8]) {
        let Some((&delimiter, mut rest)) = segment.split_first() else { return };
        while let Some(end) = rest.iter().position(|&byte| byte == delimiter) {
            let (name, mut value) = (decode(&rest[..end]), vec![]);
            rest = &rest[end + 1..];
            while let Some((&byte, after)) = rest.split_first() {
                rest = after;
                if byte == delimiter {
                    let Some(after) = rest.strip_prefix(&[delimiter]) else { break };
                    rest = after;
                }
                value.push(byte);
            }
            let name = if name.starts_with('$') { name.to_ascii_uppercase() } else { name };
            if let (false, Entry::Vacant(entry)) =
                (name.is_empty(), self.positions.entry(name.clone()))
            {
                entry.insert(self.pairs.len());
                self.pairs.push((name, decode(&value)));
            }
        }
    }

    /// A keyword's value, or `None` if the keyword is absent or its value is empty.
    pub fn get(&self, name: &str) -> Option<&str> {
        Some(self.pairs[*self.positions.get(name)?].1.as_str()).filter(|value| !value.is_empty())
    }

    pub fn number(&self, name: &str) -> Option<f64> {
        self.get(name)?.parse().ok().filter(|number: &f64| number.is_finite())
    }

    /// A keyword's value as a count or offset, capped at 10^18 so that sums cannot overflow.
    pub fn whole(&self, name: &str) -> Option<u64> {
        let number = self.number(name).filter(|number| *number >= 0.0 && number.fract() == 0.0);
        number.map(|number| number.min(1e18) as u64)
    }
}

/// Text that is not UTF-8 is read as Latin-1, in which every byte is a character.
fn decode(bytes: &[u8]) -> String {
    let latin = |_| bytes.iter().copied().map(char::from).collect();
    std::str::from_utf8(bytes).map_or_else(latin, String::from).replace('\0', "").trim().into()
}
