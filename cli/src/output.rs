//! Results go to standard output, as text or JSON. Everything else goes to standard error.

use std::{
    fmt::Display,
    io::{self, BufWriter, Stdout, Write},
};

use neap_client::{Bytes, Entry, Event, Timestamp};
use neap_proto::{
    json::{self as to_json, Encoding::Text},
    text, v1,
};
use serde_json::{Value, json};

use crate::failure::{Failure, Outcome};

pub struct Output {
    stdout: BufWriter<Stdout>,
    json: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { stdout: BufWriter::with_capacity(64 * 1024, io::stdout()), json }
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    /// Prints one result, in whichever form was asked for.
    pub fn result(&mut self, text: impl Display, json: impl FnOnce() -> Value) -> Outcome {
        if self.json { self.line(json()) } else { self.line(text) }
    }

    /// Prints a result that people need not be told.
    pub fn json_only(&mut self, json: Value) -> Outcome {
        if self.json { self.line(json) } else { Ok(()) }
    }

    pub fn committed(&mut self, timestamp: Timestamp) -> Outcome {
        self.result(timestamp, || json!({ "timestamp": timestamp.to_string() }))
    }

    pub fn raw(&mut self, bytes: &[u8]) -> Outcome {
        self.stdout.write_all(bytes).map_err(Failure::output)
    }

    pub fn flush(&mut self) -> Outcome {
        self.stdout.flush().map_err(Failure::output)
    }

    pub fn line(&mut self, line: impl Display) -> Outcome {
        writeln!(self.stdout, "{line}").map_err(Failure::output)
    }
}

fn on_wire(entry: &Entry) -> v1::Entry {
    v1::Entry {
        key: entry.key.clone(),
        value: entry.value.clone(),
        version: entry.version.get(),
        expires_at: entry.expires_at.map_or(0, Timestamp::get),
        created: entry.created.get(),
        writes: entry.writes,
        lease: entry.lease.unwrap_or(0),
        ..Default::default()
    }
}

pub fn entry_json(entry: &Entry) -> Value {
    json!(to_json::Entry::new(&on_wire(entry), true, Text))
}

/// All of an entry but its value.
pub fn key_json(entry: &Entry) -> Value {
    json!(to_json::Entry::new(&on_wire(entry), false, Text))
}

/// A put, or with no value a delete.
pub fn event_json(key: &[u8], value: Option<&Bytes>, expires_at: Option<Timestamp>) -> Value {
    let (key, expires_at) = (Bytes::copy_from_slice(key), expires_at.map_or(0, Timestamp::get));
    to_json::event(
        &v1::Event { key, value: value.cloned(), expires_at, ..Default::default() },
        false,
        Text,
    )
}

pub fn watched_json(event: &Event, with_previous: bool) -> Value {
    let event = v1::Event {
        key: event.key.clone(),
        value: event.value.clone(),
        expires_at: event.expires_at.map_or(0, Timestamp::get),
        created: event.created.get(),
        writes: event.writes,
        lease: event.lease.unwrap_or(0),
        previous: event.previous.as_ref().map(on_wire),
        ..Default::default()
    };
    to_json::event(&event, with_previous, Text)
}

pub fn event_text(event: &Event) -> String {
    let key = text::print(&event.key);
    match &event.value {
        Some(value) => format!("put\t{key}\t{}", text::print(value)),
        None => format!("delete\t{key}"),
    }
}

/// Tells the user something on standard error. If that is closed, there is no one left to tell.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", harmless(&message.to_string()));
}

/// Asks whether to go ahead with what the notes before it have said. Anything but a yes is a failure.
pub fn confirm() -> Outcome {
    note("Go ahead? [y/N]");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).ok();
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::other("called off; nothing was written")),
    }
}

/// Escapes the control characters in a message, which may quote an argument, a path or a node.
pub fn harmless(message: &str) -> String {
    let mut safe = String::with_capacity(message.len());
    for c in message.chars() {
        if c.is_control() && c != '\n' {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Lines of aligned columns, under their headings.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .enumerate()
            .map(|(i, cell)| format!("{cell}{}  ", " ".repeat(width(i) - cell.chars().count())));
        cells.collect::<String>().trim_end().to_owned()
    };
    harmless(&rows.iter().map(line).collect::<Vec<_>>().join("\n"))
}

/// A size for people, such as `1.5 MiB`.
pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    match ["B", "KiB", "MiB", "GiB", "TiB"][power as usize] {
        "B" => format!("{bytes} B"),
        unit => format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64),
    }
}

/// A count with its noun, such as `1 key` or `2 keys`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_carry_no_control_character_but_newlines() {
        assert_eq!(harmless("a\x1b[2J\r\nb"), "a\\u{1b}[2J\\r\nb");
    }

    #[test]
    fn sizes() {
        let printed = [0, 1023, 1536, 5 << 30].map(size);
        assert_eq!(printed, ["0 B", "1023 B", "1.5 KiB", "5.0 GiB"]);
    }
}
