//! File names are bytes; this makes them safe to print, log and put in JSON.

use std::fmt::{Display, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Keeps printable UTF-8. A backslash becomes `\\`; control characters and invalid bytes become
/// `\xNN`. Different inputs give different outputs, and `printf %b` undoes it.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character == '\\' {
                text.push_str("\\\\");
            } else if steers_display(character) {
                push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

/// A path as [`escape`] writes it.
pub fn show(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// Several paths, with commas between them.
pub fn show_all(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> String {
    paths.into_iter().map(|path| show(path.as_ref())).collect::<Vec<_>>().join(", ")
}

/// Text from [`escape`] as one word of a shell command, for advice that can be pasted.
pub fn quote(escaped: &str) -> String {
    if escaped.chars().all(|c| c.is_alphanumeric() || "/._-+:@,".contains(c)) {
        escaped.to_owned()
    } else if escaped.contains(['\\', '\'']) {
        format!("$'{}'", escaped.replace('\'', "\\'"))
    } else {
        format!("'{escaped}'")
    }
}

/// `1 disk`, `2 disks`.
pub fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    let plural = if number == "1" { "" } else { "s" };
    format!("{number} {noun}{plural}")
}

/// The word that JSON has for a plain enum's variant, so that text and JSON always agree.
pub fn json_word(variant: impl serde::Serialize) -> String {
    let value = serde_json::to_value(variant).unwrap_or_default();
    value.as_str().unwrap_or_default().to_owned()
}

/// Control characters, and the Unicode ones that break a line or reverse its direction.
fn steers_display(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        write!(text, "\\x{byte:02x}").expect("a String accepts every write");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn printable_text_stays() {
        assert_eq!(escape("café 写真 \"a\".txt".as_bytes()), "café 写真 \"a\".txt");
    }

    #[test]
    fn quoting_gives_one_shell_word() {
        assert_eq!(quote("/mnt/disk-1"), "/mnt/disk-1");
        assert_eq!(quote("/mnt/a b;$x"), "'/mnt/a b;$x'");
        assert_eq!(quote(&escape(b"it's\n")), r"$'it\'s\x0a'");
    }

    #[test]
    fn everything_else_is_spelled_out() {
        assert_eq!(escape(b"a\\b\n\x1b[2J\xff\xc3"), r"a\\b\x0a\x1b[2J\xff\xc3");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }
}
