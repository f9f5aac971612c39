//! Holds every `.proto` file, public or private, to what has been released.
//!
//! `proto/released.txt` has a line for each field, enum value and call. Lines are only ever added.

use std::collections::BTreeSet;

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

const RELEASED: &str = include_str!("../proto/released.txt");

fn describe(files: &FileDescriptorSet) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for file in &files.file {
        describe_types(file.package(), &file.message_type, &file.enum_type, &mut lines);
        for service in &file.service {
            lines.extend(service.method.iter().map(|call| {
                let stream = |streams| if streams { "stream " } else { "" };
                let (input, output) =
                    (stream(call.client_streaming()), stream(call.server_streaming()));
                format!(
                    "{}.{}/{}({input}{}) {output}{}",
                    file.package(),
                    service.name(),
                    call.name(),
                    call.input_type(),
                    call.output_type()
                )
            }));
        }
    }
    lines
}

fn describe_types(
    scope: &str,
    messages: &[DescriptorProto],
    enums: &[EnumDescriptorProto],
    lines: &mut BTreeSet<String>,
) {
    for list in enums {
        lines.extend(
            list.value.iter().map(|value| {
                format!("{scope}.{}.{} = {}", list.name(), value.name(), value.number())
            }),
        );
    }
    for message in messages {
        let scope = format!("{scope}.{}", message.name());
        lines.extend(message.field.iter().map(|field| {
            let kind = field
                .type_name
                .clone()
                .unwrap_or_else(|| format!("{:?}", field.r#type()).to_lowercase());
            let shape = match field.oneof_index {
                _ if field.proto3_optional() => "optional ".into(),
                Some(oneof) => format!("oneof {} ", message.oneof_decl[oneof as usize].name()),
                None if field.label() == prost_types::field_descriptor_proto::Label::Repeated => {
                    "repeated ".into()
                }
                None => String::new(),
            };
            format!("{scope}.{} = {} {shape}{kind}", field.name(), field.number())
        }));
        describe_types(&scope, &message.nested_type, &message.enum_type, lines);
    }
}

fn current() -> FileDescriptorSet {
    let private = tonic::include_file_descriptor_set!("descriptor");
    FileDescriptorSet::decode([neap_proto::v1::DESCRIPTOR, private].concat().as_slice()).unwrap()
}

fn broken(files: &FileDescriptorSet) -> Vec<&'static str> {
    let lines = describe(files);
    RELEASED.lines().filter(|line| !lines.contains(*line)).collect()
}

#[test]
fn nothing_released_is_removed_renumbered_or_retyped() {
    assert_eq!(broken(&current()), [""; 0], "programs and stored data depend on these");
    let released: BTreeSet<_> = RELEASED.lines().map(String::from).collect();
    let new: Vec<_> = describe(&current()).difference(&released).cloned().collect();
    assert!(new.is_empty(), "add these lines to server/proto/released.txt:\n{}\n", new.join("\n"));
}

#[test]
fn a_renumbered_field_and_a_removed_call_are_noticed() {
    let mut files = current();
    for file in files.file.iter_mut().filter(|file| file.name() == "neap/v1/kv.proto") {
        file.message_type[0].field[0].number = Some(9);
        file.service[0].method.remove(0);
    }
    assert_eq!(broken(&files).len(), 2);
}
