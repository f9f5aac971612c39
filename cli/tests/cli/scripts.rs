//! The shell, fed from a pipe.

use crate::process::{Dev, Ran};

#[test]
fn a_script_runs_transactions_and_passes_a_missing_key() {
    let script = r#"
        # A missing key is no error.
        get absent
        begin --isolation snapshot
        put 'a key' {"name": "Ada L"}   # JSON needs no quotes
        get "a key"
        commit
        begin
        del b"a\x20key"
        rollback
        scan
        exit
        this is never read
    "#;
    let ran = Dev::single().script(script);
    let output = ran.ok();
    let [_token, value, committed, _, scanned] = output.lines().collect::<Vec<_>>()[..] else {
        panic!("{output}")
    };
    assert_eq!((value, scanned), (r#"{"name": "Ada L"}"#, "a key\t{\"name\": \"Ada L\"}"));
    assert!(committed.parse::<u64>().is_ok());
    assert_eq!(ran.stderr, "line 3: key \"absent\" not found\n");
}

#[test]
fn a_script_stops_at_its_first_error_names_the_line_and_rolls_back() {
    let dev = Dev::single();
    for bad in ["put b", "putt b 2", "put b 'open", "begin", "put b --file -"] {
        let ran = dev.script(format!("begin\nput a 1\n\n{bad}\nput c 3\ncommit\n"));
        ran.fails(2, "error: line 4: ");
        ran.fails(2, "rolled back");
    }
    let unfinished = dev.script("begin\nput a 1\nput a 2\ndel b");
    unfinished.fails(2, "rolled back the open transaction, with 2 pending writes");
    unfinished.fails(2, "ended without `commit`");
    dev.script("begin\nput a 1\nexit").fails(2, "ended without `commit`");
    dev.script("begin\nscan").fails(0, "rolled back");
    dev.script("\nput cfg {\n  \"a\": 1\nput b 2\n")
        .fails(2, "line 2: the bracket that opens the value is never closed");
    assert_eq!(dev.run("scan").ok(), "");
    assert_eq!(dev.run("status --json").json()["nodes"][0]["open_transactions"], 0);
}

#[test]
fn a_script_saved_on_windows_reads_the_same() {
    let dev = Dev::single();
    let script = "\u{feff}put żółw C:\\new\\\r\n\r\nget żółw";
    let utf16 = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [script.as_bytes().to_vec(), utf16] {
        assert_eq!(dev.script(file).ok().lines().last(), Some(r"C:\new\"));
    }
}

#[test]
fn a_script_can_take_part_in_a_transaction_begun_outside_it() {
    let dev = Dev::single();
    let token = dev.run("begin").ok();
    Ran::of(&mut dev.client(["shell", "--txn", &token]), b"put k v").fails(0, "stays open");
    dev.run("get k").fails(1, "not found");
    dev.run(&format!("commit --txn {token}")).ok();
    assert_eq!(dev.run("get k").ok(), "v");
}

#[test]
fn a_script_cut_short_by_a_closed_pipe_does_not_pass_for_done() {
    let dev = Dev::single();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let ran = Ran::of(dev.client(["shell"]).stdout(writer), b"put a 1\nput b 2\n");
    ran.fails(8, "line 2: not run");
    assert_eq!(dev.run("scan").ok(), "a\t1");
}

#[test]
fn a_value_goes_on_over_lines_however_they_end() {
    let dev = Dev::single();
    for (n, end) in ["\n", "\r\n", "\r"].into_iter().enumerate() {
        let value = format!("{{\n  \"n\": {n},\n\n  \"b\": [\"}}\"]\n}}");
        dev.script(format!("# a comment\nbegin\nput cfg {value}\ncommit\n").replace('\n', end))
            .ok();
        assert_eq!(dev.run("get cfg --raw").ok(), value);
    }
}
