//! Turns the bytes of a file that a person saved into text.

pub mod paths;
pub mod patterns;
pub mod placeholders;
pub mod quoting;
pub mod wording;

/// A file in an encoding that cannot be told without guessing.
#[derive(Debug)]
pub struct Undecodable {
    /// The text as far as it can be read, to show the place.
    pub text: String,
    /// The byte in `text` at which the trouble starts.
    pub offset: usize,
    pub problem: String,
}

impl Undecodable {
    pub fn line(&self) -> usize {
        self.text[..self.offset].matches('\n').count() + 1
    }
}

/// Reads UTF-8, UTF-16 and UTF-32, with or without a byte-order mark. Lines end in `\n` afterwards.
///
/// Legacy code pages are refused: the same byte is another letter in each.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    let text = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        _ => utf8(bytes),
    }?;
    // MS-DOS tools end a file with Ctrl-Z.
    Ok(tidy(text.trim_end_matches('\u{1a}')))
}

fn tidy(text: &str) -> String {
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

fn utf8(bytes: &[u8]) -> Result<String, Undecodable> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let (good, rest) = bytes.split_at(error.valid_up_to());
        Undecodable {
            text: tidy(&String::from_utf8_lossy(bytes)),
            offset: tidy(&String::from_utf8_lossy(good)).len(),
            problem: format!("byte 0x{:02X} is not UTF-8; the file seems to be in a legacy code page", rest[0]),
        }
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let (units, rest) = bytes.as_chunks();
    gather("UTF-16", char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, Undecodable> {
    let (units, rest) = bytes.as_chunks();
    gather("UTF-32", units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn gather(encoding: &str, characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> Result<String, Undecodable> {
    let mut text = String::new();
    for character in characters.chain(rest.first().map(|_| None)) {
        let Some(character) = character else {
            let text = tidy(&text);
            return Err(Undecodable {
                offset: text.len(),
                text,
                problem: format!("the file's {encoding} breaks off here"),
            });
        };
        text.push(character);
    }
    Ok(text)
}
