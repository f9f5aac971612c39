//! The thread that removes old segments. On some filesystems that takes far longer than a sync, so the writer
//! leaves it to this.

use std::{collections::VecDeque, io, path::PathBuf};

use tokio::sync::mpsc;

use super::Reserve;
use crate::{host::Thread, storage::durable};

pub(super) struct Remover {
    obsolete: mpsc::UnboundedSender<Vec<PathBuf>>,
    thread: Thread,
}

impl Remover {
    pub fn start(reserve: Reserve) -> io::Result<Self> {
        let (obsolete, mut arrivals) = mpsc::unbounded_channel::<Vec<PathBuf>>();
        let run = async move {
            let mut paths = VecDeque::new();
            while let Some(more) = arrivals.recv().await {
                paths.extend(more);
                // Oldest first and one at a time, so that a crash leaves no gap. After a failure the next
                // round tries again.
                while let Some(path) = paths.front() {
                    if let Err(error) = durable::remove(path) {
                        tracing::warn!(%error, "cannot remove an old part of the log");
                        break;
                    }
                    paths.pop_front();
                }
                reserve.keep();
            }
        };
        Ok(Self { obsolete, thread: Thread::spawn("wal-remover", Box::pin(run))? })
    }

    /// The segments come oldest first.
    pub fn remove(&self, segments: Vec<PathBuf>) {
        self.obsolete.send(segments).ok();
    }

    pub fn finish(self) {
        drop(self.obsolete);
        self.thread.join();
    }
}
