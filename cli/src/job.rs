//! A command that is run for the user, and signalled together with all that it starts.
//!
//! With no terminal it gets a process group of its own. With one it stays in ours, so that it can read there, and so
//! that Ctrl-Z stops both or neither; its descendants are then found through `/proc`, where there is one.

use std::{
    ffi::OsString,
    fs::{self, File},
    io,
    process::ExitStatus,
    time::Duration,
};

use futures::{Stream, StreamExt, stream};
use rustix::{
    process::{Pid, Signal, getpgrp, kill_process, kill_process_group, test_kill_process},
    termios::tcgetpgrp,
};
use tokio::{
    process::{Child, Command},
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};

const PASSED_ON: [Signal; 6] =
    [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::USR1, Signal::USR2];

/// The signals to pass on, as they arrive. Those that this process was started to ignore, as by `nohup`, stay ignored.
pub fn signals() -> io::Result<impl Stream<Item = Signal> + Unpin> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    let heeded = PASSED_ON.into_iter().filter(|kind| ignored >> (kind.as_raw() - 1) & 1 == 0);
    let each = heeded.map(|kind| {
        let mut arrivals = signal(SignalKind::from_raw(kind.as_raw()))?;
        Ok(stream::poll_fn(move |cx| arrivals.poll_recv(cx)).map(move |()| kind))
    });
    Ok(stream::select_all(each.collect::<io::Result<Vec<_>>>()?))
}

pub struct Job {
    child: Child,
    pid: Pid,
    terminal: Option<File>,
}

impl Job {
    pub fn start(
        words: &[OsString],
        settings: impl IntoIterator<Item = (&'static str, String)>,
    ) -> io::Result<Self> {
        let (mut command, terminal) = (Command::new(&words[0]), File::open("/dev/tty").ok());
        command.args(&words[1..]).envs(settings);
        if terminal.is_none() {
            command.process_group(0);
        }
        let child = command.spawn()?;
        let pid = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        Ok(Self { child, pid: pid.ok_or(io::ErrorKind::InvalidData)?, terminal })
    }

    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.child.wait().await
    }

    pub fn pass_on(&self, signal: Signal) {
        let is_in_front = self.terminal.as_ref().is_some_and(|tty| tcgetpgrp(tty) == Ok(getpgrp()));
        // The terminal has sent it these already.
        if !(is_in_front && [Signal::INT, Signal::QUIT].contains(&signal)) {
            self.signal(&family(vec![self.pid]), signal);
        }
    }

    /// Asks it to end, and after `grace` kills what is left.
    pub async fn stop(&mut self, grace: Duration) {
        let before = family(vec![self.pid]);
        self.signal(&before, Signal::TERM);
        let all_end = async {
            self.child.wait().await.ok();
            while before.iter().any(|&pid| test_kill_process(pid).is_ok()) {
                sleep(Duration::from_millis(10)).await;
            }
        };
        timeout(grace, all_end).await.ok();
        self.signal(&family(before), Signal::KILL);
        self.child.wait().await.ok();
    }

    /// It fails only for processes that have ended.
    fn signal(&self, family: &[Pid], signal: Signal) {
        match self.terminal {
            None => kill_process_group(self.pid, signal).unwrap_or(()),
            Some(_) => family.iter().for_each(|&pid| kill_process(pid, signal).unwrap_or(())),
        }
    }
}

/// These processes, and then their descendants.
fn family(mut pids: Vec<Pid>) -> Vec<Pid> {
    let pid = |number: &str| Pid::from_raw(number.parse().ok()?);
    let with_parent = |entry: io::Result<fs::DirEntry>| {
        let stat = fs::read(entry.ok()?.path().join("stat")).ok()?;
        // "PID (NAME) STATE PARENT ...", where the name may hold anything.
        let stat = String::from_utf8_lossy(&stat);
        pid(stat.split(' ').next()?).zip(pid(stat.rsplit_once(") ")?.1.split(' ').nth(1)?))
    };
    let all: Vec<_> = fs::read_dir("/proc").into_iter().flatten().filter_map(with_parent).collect();
    while let Some(&(child, _)) =
        all.iter().find(|(child, parent)| pids.contains(parent) && !pids.contains(child))
    {
        pids.push(child);
    }
    pids
}
