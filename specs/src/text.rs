//! From bytes to lines, whichever editor saved them.

use alloc::borrow::Cow;
use alloc::string::String;

use crate::MAX_TABLE_SIZE;
use crate::error::Problem;

/// Decodes UTF-8, UTF-16 or UTF-32. What is invalid becomes U+FFFD, which is an error only
/// outside comments.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Problem> {
    if bytes.len() > MAX_TABLE_SIZE {
        return Err(Problem::TooLarge);
    }
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes).into(),
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes).into(),
        [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes).into(),
        [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes).into(),
        // With no byte-order mark, UTF-16 shows in the zero halves of its ASCII characters.
        _ if mostly_zero(bytes, 1) => utf16(bytes, u16::from_le_bytes).into(),
        _ if mostly_zero(bytes, 0) => utf16(bytes, u16::from_be_bytes).into(),
        _ => String::from_utf8_lossy(bytes),
    };
    if text.contains('\0') {
        Err(Problem::NotText)
    } else {
        Ok(text)
    }
}

/// Whether over a third of the bytes at even (`parity` 0) or odd offsets are zero.
fn mostly_zero(bytes: &[u8], parity: usize) -> bool {
    let zeros = bytes
        .iter()
        .skip(parity)
        .step_by(2)
        .filter(|&&byte| byte == 0);
    zeros.count() > bytes.len() / 6
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit));
    collect(characters.map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn collect(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> String {
    characters
        .chain((!rest.is_empty()).then_some(None))
        .map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

/// Splits at LF, CRLF or CR.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split('\n')
        .flat_map(|line| line.trim_end_matches('\r').split('\r'))
}

/// Trims white space, and the invisible characters that come with pasted or joined text: the
/// byte-order mark, the zero-width space and DOS's end of file.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\x1a'))
}
