//! A node's output as lines that cannot pass for another node's, nor steer a terminal.

use crate::observe::printable;

/// A longer line is shown in parts, so that a node cannot make us hold much.
const MAX_LINE: usize = 16 << 10;
const TAB_STOP: usize = 8;

#[derive(Default)]
pub struct Lines {
    unfinished: Vec<u8>,
}

impl Lines {
    /// Calls `each` with every line that `data` completes.
    pub fn push(&mut self, data: &[u8], mut each: impl FnMut(&[u8])) {
        for &byte in data {
            let starts_a_letter = byte & 0xc0 != 0x80;
            let is_too_long = self.unfinished.len() >= if starts_a_letter { MAX_LINE } else { MAX_LINE + 3 };
            if byte == b'\n' || is_too_long {
                each(&self.unfinished);
                self.unfinished.clear();
            }
            if byte != b'\n' {
                self.unfinished.push(byte);
            }
        }
    }

    /// A last line that has no line break.
    pub fn rest(&self) -> Option<&[u8]> {
        Some(self.unfinished.as_slice()).filter(|rest| !rest.is_empty())
    }
}

/// `name` must be printable. Tabs become spaces, so that tables keep their shape behind it.
pub fn put_named(out: &mut String, name: &str, line: &[u8]) {
    out.push_str(name);
    out.push_str(": ");
    let mut padding = 0;
    for cell in String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(line)).split('\t') {
        let cell = printable(cell);
        out.extend(std::iter::repeat_n(' ', padding));
        out.push_str(&cell);
        padding = TAB_STOP - cell.chars().count() % TAB_STOP;
    }
    out.push('\n');
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn shown(data: &[u8], cut: usize) -> String {
        let (mut lines, mut out) = (Lines::default(), String::new());
        for piece in data.chunks(cut) {
            lines.push(piece, |line| put_named(&mut out, "n", line));
        }
        if let Some(rest) = lines.rest() {
            put_named(&mut out, "n", rest);
        }
        out
    }

    #[test]
    fn long_lines_are_parted_between_letters_and_tabs_are_expanded() {
        let long = shown("€".repeat(MAX_LINE).as_bytes(), 1000);
        assert_eq!((long.lines().count(), long.matches('€').count()), (3, MAX_LINE));
        assert_eq!(shown(b"a\tb\r\n\n\tc", 1), "n: a       b\nn: \nn:         c\n");
    }

    proptest! {
        #![proptest_config(crate::flow::seeded(200))]

        #[test]
        fn any_bytes_in_any_pieces_give_the_same_harmless_lines(data: Vec<u8>, cut in 1..9usize) {
            let out = shown(&data, cut);
            prop_assert_eq!(&out, &shown(&data, usize::MAX));
            prop_assert!(out.split_terminator('\n').all(|line| line.starts_with("n: ") && !line.contains(char::is_control)));
        }
    }
}
