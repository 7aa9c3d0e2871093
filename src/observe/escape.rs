//! Text from outside, made safe for a terminal.

use std::fmt::Write;

use serde::Serialize;

/// Escapes, as JSON would, whatever could start a line, drive a terminal, or reorder or hide text.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len() + 2);
    for character in text.chars() {
        if character == '\n' {
            safe.push_str("\\n");
        } else if is_unsafe(character) {
            for unit in character.encode_utf16(&mut [0; 2]) {
                // Writing to a string cannot fail.
                let _ = write!(safe, "\\u{unit:04x}");
            }
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Indented JSON that reads back as the same value.
pub fn printable_json(value: &impl Serialize) -> String {
    escape_json(serde_json::to_string_pretty(value).expect("what is shown is only text, numbers and lists of those"))
}

/// JSON escapes the controls below the space by itself, and lets the rest through.
pub(super) fn escape_json(json: String) -> String {
    if json.is_ascii() && !json.contains('\x7f') {
        return json;
    }
    json.split('\n').map(printable).collect::<Vec<_>>().join("\n")
}

fn is_unsafe(character: char) -> bool {
    let sets_direction =
        matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let breaks_line = matches!(character, '\u{2028}' | '\u{2029}');
    let is_invisible = matches!(
        character,
        '\u{ad}' | '\u{180e}' | '\u{200b}'..='\u{200d}' | '\u{2060}'..='\u{206f}' | '\u{feff}' | '\u{fff9}'..='\u{fffb}' | '\u{e0000}'..='\u{e007f}'
    );
    character.is_control() || sets_direction || breaks_line || is_invisible
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const HOSTILE: &str = "a\r\n\x1b[2J\x7f\u{9b}\u{61c}\u{200f}\u{2028}\u{202e}\u{2067}\u{feff}\u{e0041}";

    #[test]
    fn only_what_could_mislead_is_escaped() {
        assert!(printable(HOSTILE).bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(printable("café 東京 \\"), "café 東京 \\");
    }

    #[test]
    fn json_keeps_its_value() {
        let value = json!({HOSTILE: [HOSTILE]});
        let shown = printable_json(&value);
        assert!(shown.bytes().all(|byte| byte.is_ascii_graphic() || b" \n".contains(&byte)), "{shown}");
        assert_eq!(serde_json::from_str::<Value>(&shown).unwrap(), value);
    }
}
