//! Prints keys that are tuples, for `scan --tuples`.

use neap_client::{Versionstamp, tuple::Element, unpack};
use neap_proto::text;

/// The key as a tuple, after as little printable text as it takes; `None` if it ends in no tuple.
pub fn print(key: &[u8]) -> Option<String> {
    // Some type codes are printable, such as a versionstamp's `3`. But plain text is never meant as a tuple.
    let printable = key.iter().position(|&byte| byte != b' ' && !byte.is_ascii_graphic())?;
    (printable.saturating_sub(8)..=printable).find_map(|start| {
        let (prefix, packed) = key.split_at(start);
        let is_likely = start == printable || matches!(packed[0], b'0' | b'3' | b'!');
        let elements: Vec<Element> = unpack(packed).ok().filter(|_| is_likely)?;
        Some(format!("{}{}", text::print(prefix), tuple(&elements)))
    })
}

fn tuple(elements: &[Element]) -> String {
    format!("({})", elements.iter().map(element).collect::<Vec<_>>().join(", "))
}

fn element(element: &Element) -> String {
    match element {
        Element::Nil => "null".into(),
        Element::Bytes(bytes) => text::escape(bytes),
        Element::String(string) => text::escape(string.as_bytes())[1..].into(),
        Element::Tuple(elements) => tuple(elements),
        Element::Int(number) => number.to_string(),
        Element::BigInt(number) => number.to_string(),
        Element::Float(number) => format!("{number:?}f"),
        Element::Double(number) => format!("{number:?}"),
        Element::Bool(truth) => truth.to_string(),
        Element::Uuid(uuid) => uuid.to_string(),
        Element::Versionstamp(stamp) => format!("@{}", Versionstamp::from(stamp.clone())),
    }
}

#[cfg(test)]
mod tests {
    use neap_client::pack;
    use neap_proto::append;

    use super::*;

    #[test]
    fn tuples_print_readably_and_with_no_control_character() {
        let key = pack(("a\x1b\"", -17, (None::<bool>, true, 1.0), &b"\xff"[..]));
        assert_eq!(print(&key).unwrap(), r#"("a\x1b\"", -17, (null, true, 1.0), b"\xff")"#);
        assert_eq!(print(&append::key(b"log/3", 7.into(), 2)).unwrap(), "log/3(@7-2)");
        assert_eq!(print(&[b"users&", &pack(("ada",))[..]].concat()).unwrap(), r#"users&("ada")"#);
        assert_eq!([print(b"3 plain words"), print(b"a\xff")], [None, None]);
    }
}
