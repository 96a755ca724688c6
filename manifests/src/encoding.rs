//! Text as editors and shells save it.

/// Bytes that are not text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EncodingError {
    #[error("line {line} is not UTF-8; save the file as UTF-8")]
    NotUtf8 { line: usize },
    #[error("the file starts as UTF-16, but is cut short or damaged; save it as UTF-8")]
    BrokenUtf16,
    #[error("the file holds NUL bytes, so it is binary or UTF-32; save it as UTF-8")]
    Binary,
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and makes every line end in `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String, EncodingError> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        [0, 0, ..] => return Err(EncodingError::Binary),
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let before = &bytes[..error.utf8_error().valid_up_to()];
            EncodingError::NotUtf8 { line: before.split(|byte| *byte == b'\n').count() }
        })?,
    };
    if text.contains('\0') {
        return Err(EncodingError::Binary);
    }
    if !text.starts_with('\u{feff}') && !text.contains('\r') {
        return Ok(text);
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, EncodingError> {
    let (pairs, []) = bytes.as_chunks() else { return Err(EncodingError::BrokenUtf16) };
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>();
    text.map_err(|_| EncodingError::BrokenUtf16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_order_marks_line_endings_and_utf16_are_normalised() {
        for saved in ["a = \"é\"\nb\n", "\u{feff}a = \"é\"\r\nb\r\n", "a = \"é\"\rb\r"] {
            let little: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(decode_text(bytes).unwrap(), "a = \"é\"\nb\n");
            }
        }
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        assert_eq!(decode_text(b"a\ncaf\xe9"), Err(EncodingError::NotUtf8 { line: 2 }));
        assert_eq!(decode_text(b"\xff\xfea"), Err(EncodingError::BrokenUtf16));
        assert_eq!(decode_text(b"\xff\xfe\0\0a\0\0\0"), Err(EncodingError::Binary));
    }
}
