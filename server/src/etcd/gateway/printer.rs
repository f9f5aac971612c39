//! Prints answers as JSON, piece by piece, by their descriptor.
//!
//! It follows protobuf's JSON mapping, for the types of field that etcd's responses have. A library would need each
//! message whole, and so many times its size in memory.

use std::io::Write;

use base64::{prelude::BASE64_STANDARD, write::EncoderWriter};
use bytes::Buf;
use prost::encoding::{decode_key, decode_varint};
use prost_reflect::{Kind, MessageDescriptor};

use crate::api::PREFIX_BYTES;

pub(super) struct Printer {
    descriptor: MessageDescriptor,
    /// What goes before and after each message.
    wrapping: [&'static str; 2],
    /// The messages that have begun and not ended, outermost first.
    open: Vec<Object>,
}

struct Object {
    descriptor: MessageDescriptor,
    bytes_left: usize,
    /// The tag of its last field, and whether that is a list.
    last: Option<(u32, bool)>,
}

impl Printer {
    pub fn new(descriptor: MessageDescriptor, wrapping: [&'static str; 2]) -> Self {
        Self { descriptor, wrapping, open: Vec::new() }
    }

    pub fn is_inside_a_message(&self) -> bool {
        !self.open.is_empty()
    }

    /// Prints the next piece of a [`Wire`](crate::api::Wire). Returns `None` if it does not fit the descriptor.
    pub fn print(&mut self, mut piece: &[u8], text: &mut Vec<u8>) -> Option<()> {
        while !piece.is_empty() {
            let inner = match self.open.last_mut() {
                Some(object) => object.print_field(&mut piece, text)?,
                None => {
                    text.extend(self.wrapping[0].as_bytes());
                    let bytes = piece.split_off(..PREFIX_BYTES)?.get(1..)?.get_u32();
                    Some((self.descriptor.clone(), bytes as usize))
                }
            };
            if let Some((descriptor, bytes_left)) = inner {
                text.push(b'{');
                self.open.push(Object { descriptor, bytes_left, last: None });
            }
            while let Some(ended) = self.open.pop_if(|object| object.bytes_left == 0) {
                text.extend(if matches!(ended.last, Some((_, true))) { &b"]}"[..] } else { b"}" });
                text.extend(if self.open.is_empty() { self.wrapping[1] } else { "" }.as_bytes());
            }
        }
        Some(())
    }
}

impl Object {
    /// If the field is a message, it prints only its name, and returns its descriptor and length.
    fn print_field(
        &mut self,
        piece: &mut &[u8],
        text: &mut Vec<u8>,
    ) -> Option<Option<(MessageDescriptor, usize)>> {
        let (before, (tag, _)) = (piece.len(), decode_key(piece).ok()?);
        let (field, number) = (self.descriptor.get_field(tag)?, decode_varint(piece).ok()?);
        let last = self.last.replace((tag, field.is_list()));
        text.extend(match last {
            None => &b""[..],
            Some((other, true)) if other != tag => b"],",
            Some(_) => b",",
        });
        if last != Some((tag, true)) {
            write!(text, "\"{}\":{}", field.name(), if field.is_list() { "[" } else { "" }).ok()?;
        }
        let mut inner = None;
        match field.kind() {
            Kind::Message(descriptor) => inner = Some((descriptor, number as usize)),
            Kind::Bytes => {
                text.push(b'"');
                let mut encoder = EncoderWriter::new(&mut *text, &BASE64_STANDARD);
                encoder.write_all(piece.split_off(..number as usize)?).ok()?;
                encoder.finish().ok()?.push(b'"');
            }
            Kind::String => serde_json::to_writer(
                text,
                str::from_utf8(piece.split_off(..number as usize)?).ok()?,
            )
            .ok()?,
            Kind::Enum(values) => {
                write!(text, "\"{}\"", values.get_value(number as i32)?.name()).ok()?
            }
            Kind::Bool => write!(text, "{}", number != 0).ok()?,
            Kind::Uint32 => write!(text, "{number}").ok()?,
            Kind::Int64 => write!(text, "\"{}\"", number as i64).ok()?,
            Kind::Uint64 => write!(text, "\"{number}\"").ok()?,
            _ => return None,
        }
        let bytes = before - piece.len() + inner.as_ref().map_or(0, |(_, bytes)| *bytes);
        self.bytes_left = self.bytes_left.checked_sub(bytes)?;
        Some(inner)
    }
}

#[cfg(test)]
mod tests {
    use neap_etcd_proto::{Event, KeyValue, ResponseHeader, WatchResponse};
    use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};

    use super::*;
    use crate::api::Wire;

    #[test]
    fn it_prints_what_the_library_does() {
        let kv = KeyValue { key: vec![0xff, 0].into(), lease: -7, ..Default::default() };
        let response = WatchResponse {
            header: Some(ResponseHeader { cluster_id: u64::MAX, ..Default::default() }),
            created: true,
            cancel_reason: "\"é\n".into(),
            events: vec![
                Event { r#type: 1, kv: Some(kv), prev_kv: Some(KeyValue::default()) },
                Event::default(),
            ],
            ..Default::default()
        };
        let pool = DescriptorPool::decode(neap_etcd_proto::DESCRIPTOR).unwrap();
        let descriptor = pool.get_message_by_name("etcdserverpb.WatchResponse").unwrap();
        let (wire, mut text, mut expected) =
            (Wire::of(&response).into_bytes(), Vec::new(), Vec::new());
        Printer::new(descriptor.clone(), ["", ""]).print(&wire, &mut text).unwrap();
        let options = SerializeOptions::new().use_proto_field_name(true);
        let message = DynamicMessage::decode(descriptor, &wire[PREFIX_BYTES..]).unwrap();
        message
            .serialize_with_options(&mut serde_json::Serializer::new(&mut expected), &options)
            .unwrap();
        assert_eq!(String::from_utf8(text), String::from_utf8(expected));
    }
}
