//! The client commands: their output, their limits and their exit codes.

use std::{
    ffi::OsStr,
    io::{BufRead, BufReader},
    os::unix::ffi::OsStrExt,
    process::Stdio,
};

use neap_client::{Batch, limits};
use serde_json::{Value, json};

use crate::process::{Dev, Ran, address, eventually, free_ports, neap};

#[test]
fn bytes_are_literal_and_whatever_is_printed_pastes_back() {
    let dev = Dev::single();
    for value in [r#"{"a":"b\n"}"#, r"C:\new\table", "-5", "żółw", ""] {
        dev.run(&format!("put k {value}")).ok().parse::<u64>().unwrap();
        assert_eq!(dev.run("get k").ok(), value);
    }
    let binary = OsStr::from_bytes(b"\x1b[2J\xff\n");
    Ran::of(&mut dev.client(["put".as_ref(), binary, binary]), b"").ok();
    let printed = r#"b"\x1b[2J\xff\n""#;
    assert_eq!(dev.run("scan --limit 1").ok(), format!("{printed}\t{printed}"));
    assert_eq!(dev.run(&format!("get {printed} --raw")).stdout, binary.as_bytes());
    assert_eq!(dev.run(&format!("get {printed} --json")).json()["value"], printed);

    for hostile in ["get \x1b[2J", "\x1b[2J", "get k --at \x1b[2J", "put k --file \x1b[2J"] {
        let stderr = dev.run(hostile).stderr;
        assert!(!stderr.is_empty() && !stderr.contains('\x1b'), "{stderr:?}");
    }
}

#[test]
fn scans_and_deletes_take_prefixes_and_ranges() {
    let dev = Dev::single();
    dev.script("put a 1\nput b/1 2\nput b/2 3\nput c 4\nput d 5").ok();
    assert_eq!(dev.run("scan --prefix b/").ok(), "b/1\t2\nb/2\t3");
    assert_eq!(dev.run("scan --from b/2 --to d --reverse").ok(), "c\t4\nb/2\t3");
    assert_eq!(dev.run("scan --json --limit 1").json()["key"], "a");
    dev.script("del --prefix b/\ndel --from c --to d\ndel absent").ok();
    assert_eq!(dev.run("scan").ok(), "a\t1\nd\t5");
}

#[test]
fn the_past_is_readable_until_it_is_collected() {
    let dev = Dev::single();
    let first = dev.run("put k old").ok();
    dev.run("put k new").ok();
    assert_eq!(dev.run(&format!("get k --at {first}")).ok(), "old");
    assert_eq!(dev.run("status --json").json()["nodes"][0]["oldest_snapshot"], Value::Null);
    let token = dev.run(&format!("begin --at {first}")).ok();
    assert_eq!(dev.run(&format!("scan --txn {token}")).ok(), "k\told");
    dev.run(&format!("rollback --txn {token}")).ok();
    dev.run("get k --at 2200-01-01T00:00:00Z").fails(2, "error: ");

    assert_eq!(dev.run("config").ok(), "history\t10m");
    dev.run("config history 1s").fails(2, "5s");
    dev.run("config set history 5s").ok();
    assert_eq!(dev.run("config history").ok(), "5s");
    eventually("the old version is collected", || {
        let freed = dev.run("gc --json").json();
        assert!(freed["watermark"].is_string() && freed["bytes_freed"].is_u64(), "{freed}");
        dev.run("status --json").json()["nodes"][0]["versions"] == 1
    });
    dev.run(&format!("get k --at {first}")).fails(4, "expired");
    dev.run("get k --at -1h").fails(4, "expired");
    assert_eq!(dev.run("get k --at -1ms").ok(), "new");
}

#[test]
fn a_conflict_exits_3_and_resolve_tells_the_outcomes() {
    let dev = Dev::single();
    let [winner, loser] = [(); 2].map(|()| dev.run("begin --json").json());
    let field = |begun: &Value, name: &str| begun[name].as_str().unwrap().to_owned();
    let inside = |begun: &Value, line: &str| {
        Ran::of(dev.client(line.split(' ')).env("NEAP_TXN", field(begun, "txn")), b"")
    };
    inside(&winner, "put k 1").ok();
    inside(&loser, "put k 2").ok();
    inside(&loser, "get k --stale").fails(2, "inside a transaction");
    let committed = inside(&winner, "commit").ok();
    inside(&loser, "commit").fails(3, &format!("key \"k\": the commit at {committed}"));

    let resolve = |begun| dev.run(&format!("resolve {}", field(begun, "request_id"))).ok();
    assert_eq!(resolve(&winner), format!("committed at {committed}"));
    assert_eq!(resolve(&loser), "not committed");
}

#[tokio::test]
async fn a_token_alone_gives_the_id_to_resolve() {
    let dev = Dev::single();
    let begun = dev.run("begin --json").json();
    let db = neap_client::connect([address(dev.port)]).await.unwrap();
    let id = db.server_transaction(begun["txn"].as_str().unwrap()).request_id();
    assert_eq!(id.unwrap().to_string(), begun["request_id"]);
}

#[test]
fn an_unset_variable_does_no_harm() {
    let dev = Dev::single();
    dev.run("put k v").ok();
    Ran::of(dev.client(["put", "k", "lost"]).env("NEAP_TXN", ""), b"").fails(2, "token is empty");
    Ran::of(dev.client(["shell"]).env("NEAP_TXN", ""), b"del k").fails(2, "token is empty");
    Ran::of(dev.client(["get", "k"]).env("NEAP_ENDPOINTS", ""), b"").fails(2, "not an endpoint");
    dev.run("del k --txn ").fails(2, "token is empty");
    dev.run("del --prefix ").fails(2, "empty --prefix");
    dev.run("del --from a --to ").fails(2, "empty --to");
    dev.run("del --from a").fails(2, "both");
    dev.run("put  v").fails(2, "key is empty");
    dev.run("commit").fails(2, "no transaction");
    assert_eq!(dev.run("scan").ok(), "k\tv");
}

#[test]
fn limits_are_named_and_a_closed_pipe_is_quiet() {
    let dev = Dev::single();
    let put = |bytes| Ran::of(&mut dev.client(["put", "big", "--file", "-"]), &vec![b'x'; bytes]);
    put(limits::VALUE_BYTES).ok();
    put(limits::VALUE_BYTES + 1).fails(2, "2 MiB");
    assert_eq!(dev.run("get big --raw").stdout.len(), limits::VALUE_BYTES);
    dev.run(&format!("put {} v", "k".repeat(limits::KEY_BYTES + 1))).fails(2, "16 KiB");

    let mut scan = dev.client(["scan"]).spawn().unwrap();
    drop(scan.stdout.take());
    let ran = Ran::wait(scan);
    assert_eq!((ran.code, ran.stderr.as_str()), (Some(0), ""));
}

#[tokio::test]
async fn a_range_too_large_to_delete_at_once_goes_in_parts() {
    let dev = Dev::single();
    let db = neap_client::connect([address(dev.port)]).await.unwrap();
    let db = db.with_timeout(std::time::Duration::from_secs(60));
    // Long keys reach the limit on bytes with few of them.
    let keys: Vec<_> = (0..1100).map(|n| format!("old/{n:016000}")).collect();
    for keys in keys.chunks(100) {
        db.write(keys.iter().fold(Batch::new(), |batch, key| batch.put(key, ""))).await.unwrap();
    }
    dev.run("put other v").ok();
    dev.run("del --prefix old/").fails(2, "--in-parts");
    assert_eq!(dev.run("del --prefix old/ --in-parts").stderr, "deleted 1100 keys\n");
    assert_eq!(dev.run("scan").ok(), "other\tv");
}

#[test]
fn a_missing_key_exits_1() {
    let ran = Dev::single().run("get k --json");
    ran.fails(1, "key \"k\" not found");
    let printed: Value = serde_json::from_slice(&ran.stdout).unwrap();
    assert_eq!(printed, json!({ "key": "k", "value": null, "version": null }));
}

#[test]
fn no_cluster_exits_5() {
    let nowhere = address(free_ports());
    let mut put = neap(["put", "k", "v", "--timeout", "300ms", "--endpoints", &nowhere]);
    Ran::of(&mut put, b"").fails(5, &nowhere);
}

#[test]
fn a_range_delete_counts_and_an_add_offers_its_sum_beside_the_usual_output() {
    let dev = Dev::single();
    dev.script("put p/1 a\nput p/2 b\nput q c").ok();
    for note in ["deleted 2 keys\n", "deleted 0 keys\n"] {
        let deleted = dev.run("del --prefix p/");
        assert!(deleted.ok().parse::<u64>().is_ok() && deleted.stderr == note, "{deleted:?}");
    }
    assert!(dev.run("add n 40").ok().parse::<u64>().unwrap() > 1 << 50);
    assert_eq!(dev.run("add n 2 --sum").ok(), "42");
    assert_eq!(dev.script("begin\nadd n -50 --sum\nrollback").ok().lines().last(), Some("-8"));
    dev.run("gc").ok();
    dev.run("get n --at 65536").fails(4, "snapshot 65536 (1970-01-01T00:00:00.001Z) has expired");
    for (typed, meant) in [("set", "put"), ("GET", "get"), ("delete", "del"), ("statsu", "status")]
    {
        dev.run(&format!("{typed} k")).fails(2, &format!("did you mean `{meant}`"));
    }
}

#[test]
fn a_backup_goes_through_a_pipe_and_is_checked_without_a_cluster() {
    let (dev, dir) = (Dev::single(), tempfile::TempDir::new().unwrap());
    dev.run("put k v").ok();
    let piped = dev.run("backup -");
    piped.fails(0, "backed up 1 key");
    drop(dev);
    let check = |bytes: &[u8]| {
        let file = dir.path().join("piped.neap");
        std::fs::write(&file, bytes).unwrap();
        Ran::of(
            crate::process::neap(["backup", "--check", "--json", "--endpoints="]).arg(file),
            b"",
        )
    };
    assert_eq!(check(&piped.stdout).json()["keys"], 1);
    check(&piped.stdout[..piped.stdout.len() - 1]).fails(2, "cut off");
}

#[test]
fn an_import_that_would_destroy_values_by_a_slip_is_refused() {
    let dev = Dev::single();
    dev.run("put k kept").ok();
    let import = |flags: &[&str], input: &str| {
        Ran::of(dev.client(["import", "-"]).args(flags), input.as_bytes())
    };
    import(&[], r#"{"key":"k","value":"v","expires_at":"1893456000"}"#).fails(2, "RFC 3339");
    let keys_only = r#"{"header":{},"kvs":[{"key":"aw==","version":1}],"count":1}"#;
    import(&[], keys_only).fails(2, "--allow-empty-values");
    assert_eq!(dev.run("get k").ok(), "kept");
    import(&["--allow-empty-values"], keys_only).ok();
    assert_eq!(dev.run("get k").ok(), "");
    import(&[], r#"{"key":"old","value":"v","expires_at":"2020-01-01T00:00:00Z"}"#)
        .fails(0, "1 key had expired already");
}

#[test]
fn appends_are_printed_as_tuples_and_a_feed_gives_each_once() {
    let dev = Dev::single();
    dev.run("feed create tally --prefix log/ --keep 1h").ok();
    let first = dev.run("append log/ one --json").json();
    let (key, at) = (first["key"].as_str().unwrap(), first["timestamp"].as_str().unwrap());
    assert_eq!(Ran::of(&mut dev.client(["get", key]), b"").ok(), "one");
    assert_eq!(dev.run("scan --tuples").ok(), format!("log/(@{at}-0)\tone"));
    dev.run("append log/ two").ok();

    let consume =
        format!("begin\nscan --peek\nmax high 7\nmin high 5\nfeed ack tally {at}\ncommit");
    dev.script(&consume).ok();
    assert_eq!((dev.script(&consume).code, dev.run("get high").ok()), (Some(3), "5".into()));
    let listed = dev.run("feed list").ok();
    assert!(listed.contains(at) && listed.ends_with(r#"1h    prefix "log/""#), "{listed}");

    let mut reader =
        dev.client(["feed", "read", "tally", "--ack"]).stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(reader.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(line.ends_with("\ttwo") && reader.wait().unwrap().success(), "{line}");
    dev.run(&format!("feed ack tally {}", line.split('\t').next().unwrap())).fails(3, "already");
    dev.run("feed delete tally").ok();
    dev.run("feed read tally").fails(4, "no feed named tally");
}
