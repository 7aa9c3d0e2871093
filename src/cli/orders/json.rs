//! `--json`: a line for each node. Its output waits on the disk until the job ends, so it may be of any size.

use std::io::{self, Read, Seek, Write};

use serde::Serialize;
use serde_json::json;
use tempfile::SpooledTempFile;

use super::screen::Screen;
use crate::observe::printable;
use crate::orders::{Channel, Status};

const IN_MEMORY: usize = 32 << 10;
const PIECE: u64 = 64 << 10;

#[derive(Serialize)]
pub struct Line<'a> {
    pub node: &'a str,
    pub id: Option<&'a str>,
    #[serde(flatten)]
    pub status: &'a Status,
}

pub struct Collected {
    stdout: SpooledTempFile,
    stderr: SpooledTempFile,
}

/// JSON on one line that is safe to show.
pub fn compact(value: &impl Serialize) -> String {
    printable(&serde_json::to_string(value).expect("what is shown is only text and numbers"))
}

impl Collected {
    pub fn new() -> Self {
        Self { stdout: SpooledTempFile::new(IN_MEMORY), stderr: SpooledTempFile::new(IN_MEMORY) }
    }

    pub fn push(&mut self, channel: Channel, data: &[u8]) -> Result<(), String> {
        let file = if channel == Channel::Stdout { &mut self.stdout } else { &mut self.stderr };
        file.write_all(data).map_err(|error| format!("cannot keep the output in a temporary file: {error}"))
    }

    pub fn print(self, line: &Line, screen: &Screen) -> io::Result<()> {
        screen.in_one_piece(|screen| {
            let mut pending = compact(line);
            pending.pop();
            for (name, mut file) in [("stdout", self.stdout), ("stderr", self.stderr)] {
                pending.push_str(&format!(",\"{name}\":\""));
                file.rewind()?;
                for_each_text(file, |text| {
                    let quoted = compact(&json!(text));
                    pending.push_str(&quoted[1..quoted.len() - 1]);
                    if pending.len() as u64 >= PIECE {
                        screen.write(Channel::Stdout, std::mem::take(&mut pending).as_bytes())?;
                    }
                    Ok(())
                })?;
                pending.push('"');
            }
            screen.write(Channel::Stdout, (pending + "}\n").as_bytes())
        })
    }
}

/// Reads `source` as text, in pieces. Bytes that are not UTF-8 become U+FFFD.
fn for_each_text(mut source: impl Read, mut each: impl FnMut(&str) -> io::Result<()>) -> io::Result<()> {
    let mut bytes = Vec::new();
    while source.by_ref().take(PIECE).read_to_end(&mut bytes)? > 0 {
        // The last bytes may be the start of a letter.
        let unfinished = bytes.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        let rest = bytes.split_off(bytes.len() - unfinished);
        each(&String::from_utf8_lossy(&bytes))?;
        bytes = rest;
    }
    each(&String::from_utf8_lossy(&bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_the_same_wherever_its_pieces_part() {
        for shift in 0..8 {
            let bytes = [&vec![b'a'; PIECE as usize - shift], "😀€".as_bytes(), b"\xff\xe2\x82"].concat();
            let mut text = String::new();
            let read = for_each_text(&bytes[..], |piece| {
                text.push_str(piece);
                Ok(())
            });
            assert!(read.is_ok() && text == String::from_utf8_lossy(&bytes), "{shift}");
        }
    }
}
