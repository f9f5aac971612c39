//! Reads text a line at a time, however it was saved.
//!
//! A byte-order mark, UTF-16 in either order, CRLF or CR, blank lines and a missing final newline make no
//! difference to what comes out. UTF-16 becomes UTF-8; any other bytes pass as they are. Nothing is
//! read ahead of the current line, so the writer of a pipe may wait for each answer.

use std::io::{self, BufRead, Chain, Cursor, Read};

/// Holds the longest key and value with every byte escaped.
const LINE_BYTES: usize = 16 << 20;
const PIECE_UNITS: usize = 4096;
const UTF8_MARK: &[u8] = "\u{feff}".as_bytes();

/// A source as UTF-8, or as the bytes that it has, without a leading byte-order mark.
pub struct Text<R> {
    source: Chain<Cursor<Vec<u8>>, R>,
    /// How to read a unit, if the source is UTF-16.
    utf16: Option<fn([u8; 2]) -> u16>,
    decoded: Cursor<Vec<u8>>,
}

impl<R: BufRead> Text<R> {
    pub fn new(mut source: R) -> io::Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(2).read_to_end(&mut start)?;
        if start == UTF8_MARK[..2] {
            source.by_ref().take(1).read_to_end(&mut start)?;
        }
        // Without a mark, UTF-16 shows by the zero half of its first character.
        let utf16: Option<fn([u8; 2]) -> u16> = match start[..] {
            [0xff, 0xfe] | [1..=0xff, 0] => Some(u16::from_le_bytes),
            [0xfe, 0xff] | [0, 1..=0xff] => Some(u16::from_be_bytes),
            _ => None,
        };
        if matches!(&start[..], [0xff, 0xfe] | [0xfe, 0xff] | UTF8_MARK) {
            start.clear();
        }
        Ok(Self { source: Cursor::new(start).chain(source), utf16, decoded: Cursor::default() })
    }

    /// Decodes up to the end of the line, or a piece of a long one.
    fn decode(&mut self, unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
        let mut units = Vec::new();
        let ends_piece = |units: &[u16]| {
            let opens_pair = |last| (0xd800..0xdc00).contains(last);
            units.last().is_some_and(|last| {
                [b'\n', b'\r'].map(u16::from).contains(last)
                    || (units.len() >= PIECE_UNITS && !opens_pair(last))
            }) || units.len() > PIECE_UNITS
        };
        while !ends_piece(&units) && !self.source.fill_buf()?.is_empty() {
            let mut pair = [0; 2];
            self.source.read_exact(&mut pair).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => invalid("its UTF-16 ends in half a character"),
                _ => error,
            })?;
            units.push(unit(pair));
        }
        String::from_utf16(&units).map(Vec::from).map_err(|_| invalid("it is not valid UTF-16"))
    }
}

impl<R: BufRead> BufRead for Text<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let Some(unit) = self.utf16 else { return self.source.fill_buf() };
        if self.decoded.fill_buf()?.is_empty() {
            self.decoded = Cursor::new(self.decode(unit)?);
        }
        self.decoded.fill_buf()
    }

    fn consume(&mut self, bytes: usize) {
        match self.utf16 {
            Some(_) => self.decoded.consume(bytes),
            None => self.source.consume(bytes),
        }
    }
}

impl<R: BufRead> Read for Text<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(into)?;
        self.consume(bytes);
        Ok(bytes)
    }
}

pub struct Lines<T> {
    text: T,
    number: usize,
    /// The last line ended with CR, so an LF that comes next belongs to it.
    after_cr: bool,
}

impl<R: BufRead> Lines<Text<R>> {
    pub fn new(source: R) -> io::Result<Self> {
        Text::new(source).map(Self::of_text)
    }
}

impl<T: BufRead> Lines<T> {
    /// The lines of what has been through [`Text`] already.
    pub fn of_text(text: T) -> Self {
        Self { text, number: 0, after_cr: false }
    }

    /// The number of the line that was read last, or that could not be read. Blank lines count.
    pub fn number(&self) -> usize {
        self.number
    }

    /// The next line that is not blank, without its ending.
    pub fn next_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            match self.next_any_line()? {
                Some(line) if line.trim_ascii().is_empty() => {}
                line => return Ok(line),
            }
        }
    }

    /// The next line, blank or not, without its ending.
    pub fn next_any_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.number += 1;
        if std::mem::take(&mut self.after_cr) && self.text.fill_buf()?.starts_with(b"\n") {
            self.text.consume(1);
        }
        let mut line = Vec::new();
        loop {
            let piece = self.text.fill_buf()?;
            if piece.is_empty() && line.is_empty() {
                return Ok(None);
            }
            let end = piece.iter().position(|byte| b"\r\n".contains(byte));
            line.extend_from_slice(&piece[..end.unwrap_or(piece.len())]);
            self.after_cr = end.is_some_and(|end| piece[end] == b'\r');
            let taken = end.map_or(piece.len(), |end| end + 1);
            self.text.consume(taken);
            if line.len() > LINE_BYTES {
                return Err(invalid(format!("it is longer than {} MiB", LINE_BYTES >> 20)));
            }
            if end.is_some() || taken == 0 {
                // Files joined end to end have a mark at the start of each.
                return Ok(Some(line.strip_prefix(UTF8_MARK).unwrap_or(&line).to_vec()));
            }
        }
    }
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &[u8]) -> io::Result<Vec<(usize, Vec<u8>)>> {
        // One byte at a time, as a slow pipe might deliver it.
        let mut lines = Lines::new(io::BufReader::with_capacity(1, file))?;
        let mut all = Vec::new();
        while let Some(line) = lines.next_line()? {
            all.push((lines.number(), line));
        }
        Ok(all)
    }

    #[test]
    fn every_way_of_saving_reads_the_same() {
        // Both halves of U+0A0A look like a newline.
        let expected = vec![(1, b"put a 1".to_vec()), (3, "put \u{a0a} 🐢".into())];
        for mark in ["", "\u{feff}"] {
            for newline in ["\n", "\r\n", "\r"] {
                for end in ["", newline] {
                    let text = format!("{mark}put a 1{newline} {newline}put \u{a0a} 🐢{end}");
                    let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                    let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                    for file in [little, big, text.into_bytes()] {
                        assert_eq!(read(&file).unwrap(), expected, "{file:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn other_bytes_pass_and_broken_utf16_does_not() {
        assert_eq!(read(b"put k \xe9\n").unwrap(), [(1, b"put k \xe9".to_vec())]);
        assert!(read(b"").unwrap().is_empty());
        assert!(read(b"\xff\xfea\x00b").is_err());
        assert!(read(b"\xff\xfe\x00\xd8").is_err());
    }

    #[test]
    fn a_pair_of_utf16_units_is_not_cut_between_pieces() {
        let line = format!("a{}", "🐢".repeat(PIECE_UNITS));
        let file: Vec<_> = line.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(read(&file).unwrap(), [(1, line.into_bytes())]);
    }

    #[test]
    fn an_endless_line_is_refused() {
        let mut lines = Lines::new(io::BufReader::new(io::repeat(b'a'))).unwrap();
        assert!(lines.next_line().unwrap_err().to_string().contains("16 MiB"));
    }
}
