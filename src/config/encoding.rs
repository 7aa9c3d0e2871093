//! A file's bytes become text, however an editor saved them.

/// Stands for bytes of some code page. They are harmless in a comment, and an error in a key or a value.
/// Unicode sets this character aside for a program's own use, so no text has it.
const LEGACY: char = '\u{fdd0}';

pub fn has_legacy_bytes(text: &str) -> bool {
    text.contains(LEGACY)
}

/// UTF-8, or UTF-16 in either order. A byte-order mark stays, as the first character.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // Without a mark, UTF-16 shows by the zero byte of its first character, which in YAML is ASCII.
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("it is UTF-32 or not text; save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return Ok(mark_legacy_bytes(bytes)),
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| odd_byte.is_empty()).ok_or_else(|| "it is damaged UTF-16; save it again as UTF-8".into())
}

fn mark_legacy_bytes(bytes: &[u8]) -> String {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.to_owned();
    }
    // Such bytes can also happen to spell a character that YAML forbids, or one that would end the comment's line.
    let is_accident =
        |letter| matches!(letter, '\u{80}'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{fffe}' | '\u{ffff}');
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.extend(chunk.valid().chars().map(|letter| if is_accident(letter) { LEGACY } else { letter }));
        if !chunk.invalid().is_empty() {
            text.push(LEGACY);
        }
    }
    text
}
