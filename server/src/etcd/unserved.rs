//! The calls of etcd's that are not served, and what Neap has in their place.

use neap_proto::text;
use tonic::Status;

/// The first whose key the path holds, with its slashes and its case left out, is the one. So they fit both gRPC's
/// paths and the gateway's.
const INSTEAD: [(&str, &str); 6] = [
    ("memberadd", "use `neap member add`"),
    ("memberremove", "use `neap member remove`"),
    ("memberpromote", "use `neap member promote`"),
    ("memberupdate", "restart the nodes with the new address in `neap serve --peers`"),
    ("auth", "access is by tokens: use `neap token`, and `neap serve --root-token-file`"),
    ("", "see `neap --help`"),
];

pub(super) fn refusal(path: &str) -> Status {
    let plain = path.to_ascii_lowercase().replace(['/', '-'], "");
    let instead =
        INSTEAD.iter().find(|(key, _)| plain.contains(key)).map_or("", |(_, instead)| instead);
    let path = text::quote(&path.as_bytes()[..path.len().min(200)]).to_string();
    Status::unimplemented(format!("neap: {path} is not served: {instead}"))
}
