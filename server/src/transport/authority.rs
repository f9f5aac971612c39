//! Overwrites the `:authority` of each HTTP/2 request, as the bytes arrive.
//!
//! Some of etcd's clients put a URL there, or a list of addresses. etcd ignores the field, but the h2 crate resets a
//! stream unless it is one host, and has no setting for that. So each value becomes a run of one letter.
//!
//! The run has as many bytes as the value had, so no frame changes its length. A Huffman-coded value decodes to fewer
//! letters than it did, which only keeps old entries in the decoder's table (RFC 7541) for longer than the encoder
//! counts on.

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEAD_BYTES: usize = 9;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
const PRIORITY_BYTES: usize = 5;

const NAME: &[u8] = b":authority";
/// The name's place in HPACK's static table.
const NAME_INDEX: usize = 1;
/// The letter X, whose Huffman code is one whole byte.
const HUFFMAN_X: u8 = 0xfc;

/// Follows the frames of one connection. It leaves any other protocol alone.
#[derive(Default)]
pub(super) struct AuthorityMask {
    preface_seen: usize,
    is_other_protocol: bool,
    /// The start of the next frame.
    head: Vec<u8>,
    /// What is left of this frame: bytes to pass, then header fields, then padding.
    to_pass: usize,
    field_bytes: usize,
    padding: usize,
    fields: Fields,
}

impl AuthorityMask {
    pub fn apply(&mut self, mut bytes: &mut [u8]) {
        while !self.is_other_protocol && !bytes.is_empty() {
            let taken = self.to_pass.clamp(1, bytes.len());
            if let Some(&expected) = PREFACE.get(self.preface_seen) {
                (self.preface_seen, self.is_other_protocol) =
                    (self.preface_seen + 1, bytes[0] != expected);
            } else if self.to_pass > 0 {
                self.to_pass -= taken;
            } else if self.field_bytes > 0 {
                self.field_bytes -= 1;
                self.fields.take(&mut bytes[0]);
            } else if self.padding > 0 {
                self.padding -= 1;
            } else {
                self.head.push(bytes[0]);
                self.enter_frame();
            }
            bytes = &mut bytes[taken..];
        }
    }

    /// Does nothing until `head` is whole.
    fn enter_frame(&mut self) {
        let Some((&[a, b, c, kind, flags, ..], rest)) =
            self.head.split_first_chunk::<FRAME_HEAD_BYTES>()
        else {
            return;
        };
        let has = |flag| kind == HEADERS && flags & flag != 0;
        if has(PADDED) && rest.is_empty() {
            return;
        }
        let length = (u32::from_be_bytes([0, a, b, c]) as usize).saturating_sub(rest.len());
        self.padding = rest.first().map_or(0, |&padding| padding.into());
        self.to_pass = match kind {
            HEADERS | CONTINUATION => usize::from(has(PRIORITY)) * PRIORITY_BYTES,
            _ => length,
        };
        self.field_bytes = length.saturating_sub(self.to_pass + self.padding);
        self.head.clear();
    }
}

/// Follows HPACK's header fields. Each part of a field starts with a number: an index, or the length of a string.
#[derive(Default)]
struct Fields {
    part: Part,
    /// The part's first byte, whose high bits are flags.
    first: u8,
    /// A number that goes on in the next byte, and how far that byte is shifted.
    number: Option<(usize, u32)>,
    string_bytes: usize,
    is_authority: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Part {
    #[default]
    Index,
    Name,
    Value,
}

impl Fields {
    fn take(&mut self, byte: &mut u8) {
        if self.string_bytes > 0 {
            return self.take_in_string(byte);
        }
        let (number, shift, goes_on) = match self.number.take() {
            Some((so_far, shift)) => {
                let more = usize::from(*byte & 0x7f).checked_shl(shift).unwrap_or(0);
                (so_far.saturating_add(more), shift.saturating_add(7), *byte & 0x80 != 0)
            }
            None => {
                self.first = *byte;
                let prefix = match (self.part, *byte) {
                    (Part::Index, 0x40..0x80) => 0x3f,
                    (Part::Index, 0x20..0x40) => 0x1f,
                    (Part::Index, ..0x20) => 0x0f,
                    _ => 0x7f,
                };
                (usize::from(*byte & prefix), 0, *byte & prefix == prefix)
            }
        };
        match self.part {
            _ if goes_on => self.number = Some((number, shift)),
            // A field that is whole in the table, or a new size of the table.
            Part::Index if matches!(self.first, 0x80.. | 0x20..0x40) => {}
            Part::Index if number == 0 => self.part = Part::Name,
            Part::Index => (self.part, self.is_authority) = (Part::Value, number == NAME_INDEX),
            Part::Name | Part::Value => {
                if self.part == Part::Name {
                    self.is_authority = number == NAME.len() && !self.is_huffman();
                }
                self.string_bytes = number;
                self.end_string_if_whole();
            }
        }
    }

    fn take_in_string(&mut self, byte: &mut u8) {
        match self.part {
            _ if !self.is_authority => {}
            Part::Name => self.is_authority = *byte == NAME[NAME.len() - self.string_bytes],
            _ => *byte = if self.is_huffman() { HUFFMAN_X } else { b'X' },
        }
        self.string_bytes -= 1;
        self.end_string_if_whole();
    }

    fn is_huffman(&self) -> bool {
        self.first & 0x80 != 0
    }

    fn end_string_if_whole(&mut self) {
        if self.string_bytes == 0 {
            self.part = if self.part == Part::Name { Part::Value } else { Part::Index };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
    }

    /// A connection that has `plain` as an authority in each form, and `coded` as a Huffman-coded one.
    fn connection(plain: u8, coded: u8) -> Vec<u8> {
        let by_index =
            [&[0x83, 0x3f, 0xe1, 0x1f, 0x41, 3][..], &[plain; 3], b"\x04\x02/a"].concat();
        let by_name =
            [b"\x40\x0a:authority\x7f\x01", &[plain; 128][..], b"\x00\x0a:authorize\x01b"].concat();
        let huffman = [0x01, 0x82, coded, coded, 0x7f, 0x00, 0x01, b'c'];
        [
            PREFACE.to_vec(),
            frame(0, 0, b"\x41\x03abc"),
            frame(HEADERS, 0, &by_index),
            frame(
                HEADERS,
                PADDED | PRIORITY,
                &[&[2, 0x41, 3, 0, 0, 0], &by_name[..20], &[0, 0]].concat(),
            ),
            frame(CONTINUATION, 0, &by_name[20..]),
            frame(HEADERS, 0, &huffman),
        ]
        .concat()
    }

    #[test]
    fn only_authorities_change_however_the_bytes_arrive() {
        for piece_bytes in [1, 2, 7, 1000] {
            let (mut bytes, mut mask) = (connection(b'/', 0x18), AuthorityMask::default());
            bytes.chunks_mut(piece_bytes).for_each(|piece| mask.apply(piece));
            assert_eq!(bytes, connection(b'X', HUFFMAN_X), "in pieces of {piece_bytes}");
        }
    }

    #[test]
    fn another_protocol_is_left_alone() {
        let mut bytes = [b"POST", &connection(b'/', 0x18)[4..]].concat();
        let before = bytes.clone();
        AuthorityMask::default().apply(&mut bytes);
        assert_eq!(bytes, before);
    }
}
