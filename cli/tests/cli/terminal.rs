//! The shell and the commands that ask, at a terminal.

use std::{
    fs::File,
    io::{Read, Write},
    os::unix::ffi::OsStrExt,
    process::{Child, Command},
    sync::{Arc, Mutex},
};

use rustix::{
    process::Signal,
    pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt},
};
use tempfile::TempDir;

use crate::process::{Dev, eventually, free_ports, signal};

/// A command on a pseudo-terminal, which is killed when this is dropped.
struct Terminal {
    child: Child,
    keyboard: File,
    /// What it has shown since what was last waited for.
    screen: Arc<Mutex<String>>,
}

impl Terminal {
    fn run(mut command: Command) -> Self {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        rustix::io::fcntl_setfd(&master, rustix::io::FdFlags::CLOEXEC).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let name = ptsname(&master, Vec::new()).unwrap();
        let end = || {
            File::options()
                .read(true)
                .write(true)
                .open(std::ffi::OsStr::from_bytes(name.as_bytes()))
                .unwrap()
        };
        // With nowhere to keep it, the shell keeps no history.
        command.env("TERM", "xterm").env("XDG_STATE_HOME", "/dev/null");
        let child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        let (keyboard, screen) = (File::from(master), Arc::<Mutex<String>>::default());
        let (mut display, shown) = (keyboard.try_clone().unwrap(), screen.clone());
        std::thread::spawn(move || {
            let mut piece = [0; 4096];
            while let Ok(bytes @ 1..) = display.read(&mut piece) {
                shown.lock().unwrap().push_str(&String::from_utf8_lossy(&piece[..bytes]));
            }
        });
        Self { child, keyboard, screen }
    }

    fn send(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// Waits for these words, and returns what came before them.
    #[track_caller]
    fn sees(&mut self, words: &str) -> String {
        eventually(&format!("it shows {words:?}"), || self.screen.lock().unwrap().contains(words));
        let mut screen = self.screen.lock().unwrap();
        let (before, after) = screen.split_once(words).map(|(a, b)| (a.into(), b.into())).unwrap();
        *screen = after;
        before
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the screen: {:?}", self.screen.lock().map(|screen| screen.clone()));
        }
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }
}

#[test]
fn a_paste_stops_at_its_first_error_whether_or_not_the_terminal_marks_it() {
    let dev = Dev::single();
    let long = format!("ptu b 30\r{}", "put a 70\r".repeat(200));
    for marked in [true, false] {
        for (paste, error) in [
            ("begin\rput a 70\rptu b 30\rcommit\r", "did you mean `put`"),
            ("bgein\rput a 70\rrollback\r", "did you mean `begin`"),
            (&long, "did you mean `put`"),
        ] {
            let mut shell = Terminal::run(dev.client(["shell"]));
            shell.sees("neap> ");
            shell.send(&if marked { format!("\x1b[200~{paste}\x1b[201~\r") } else { paste.into() });
            shell.sees(error);
            shell.sees("> ");
            shell.send("exit\r");
            assert!(shell.child.wait().unwrap().success());
            assert_eq!(dev.run("scan").ok(), "", "{paste:?}");
        }
    }
}

#[test]
fn a_typed_value_goes_on_at_the_next_prompt_and_a_pasted_one_must_be_whole() {
    let dev = Dev::single();
    let mut shell = Terminal::run(dev.client(["shell"]));
    shell.sees("neap> ");
    shell.send("\x1b[200~put cfg {\r\"a\": 1\x1b[201~\r");
    shell.sees("never closed");
    shell.sees("neap> ");
    shell.send("put cfg {\r");
    shell.sees("...> ");
    dev.run("get cfg").fails(1, "not found");
    shell.send("}\rexit\r");
    assert!(shell.child.wait().unwrap().success());
    assert_eq!(dev.run("get cfg --raw").ok(), "{\n}");
}

#[test]
fn rewind_asks_before_it_deletes_keys() {
    let dev = Dev::single();
    let then = dev.run("put old 1").ok();
    dev.run("put new 2").ok();
    for (answer, code, left) in [("\r", 8, "new\t2\nold\t1"), ("y\r", 0, "old\t1")] {
        let mut rewind = Terminal::run(dev.client(["rewind", "--to", &then]));
        assert!(rewind.sees("[y/N]").contains("\"new\""));
        rewind.send(answer);
        assert_eq!(
            (rewind.child.wait().unwrap().code(), dev.run("scan").ok()),
            (Some(code), left.into())
        );
    }
}

#[test]
fn top_refreshes_and_shows_a_key_as_text() {
    let dev = Dev::single();
    let mut top = Terminal::run(dev.client(["top"]));
    top.sees("CALLER");
    eventually("a later screen shows the key", || {
        dev.run("put hot\x1b[7m 1").ok();
        top.screen.lock().unwrap().contains(r#"b"hot\x1b[7m""#)
    });
    assert!(!top.screen.lock().unwrap().contains("\x1b[7m"));
}

#[test]
fn the_shell_of_a_local_cluster_tells_of_a_stopped_node_and_restarts_it() {
    let dir = TempDir::new().unwrap();
    let mut shell = Terminal::run(Dev::command(dir.path(), free_ports(), 1));
    shell.sees("pid ");
    let pid = shell.sees("  log").parse().unwrap();
    shell.sees("neap> ");
    signal(pid, Signal::KILL);
    shell.sees("node 1 stopped");
    shell.sees("Type `restart`");
    shell.send("restart\r");
    shell.sees("started node 1");
    shell.send("put k v --timeout 60s\rget k --json\rexit\r");
    shell.sees(r#""value":"v""#);
    assert!(shell.child.wait().unwrap().success());
}

#[test]
#[ignore = "needs util-linux's setsid"]
fn a_lock_that_is_lost_at_a_terminal_stops_all_that_the_command_started() {
    let dev = Dev::single();
    let script = "read name; sh -c 'trap \"echo stopped; exit\" TERM; echo $0 runs; sleep 60 & wait' $name; :";
    let lock = dev.client(["lock", "job", "--ttl", "60s", "--", "sh", "-c", script]);
    let mut command = Command::new("setsid");
    command.args(["--ctty", "--wait"]).arg(lock.get_program()).args(lock.get_args());
    command.envs(lock.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let mut terminal = Terminal::run(command);
    terminal.send("grandchild\n");
    terminal.sees("grandchild runs");
    dev.run("del --prefix job/").ok();
    terminal.sees("stopped\r");
    assert_eq!(terminal.child.wait().unwrap().code(), Some(4));
}

#[test]
fn the_prompt_asks_before_it_deletes_many_keys() {
    let dev = Dev::single();
    let fill =
        (0..11).map(|number| format!("put many/{number} 1\n")).collect::<String>() + "put few/1 1";
    dev.script(&fill).ok();
    let mut shell = Terminal::run(dev.client(["shell"]));
    shell.sees("neap> ");
    shell.send("del --prefix few/\r");
    shell.sees("deleted 1 key");
    for (answer, result, left) in [("\r", "called off", "11"), ("y\r", "deleted 11 keys", "0")] {
        shell.sees("neap> ");
        shell.send("del --prefix many/\r");
        assert!(shell.sees("[y/N]").contains("This deletes 11 keys"));
        shell.send(answer);
        shell.sees(result);
        assert_eq!(dev.run("count").ok(), left);
    }
    dev.script(&fill).ok();
    shell.sees("neap> ");
    shell.send("del --prefix many/ --yes\r");
    shell.sees("deleted 11 keys");
}
