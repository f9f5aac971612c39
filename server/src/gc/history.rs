//! The `history` setting: how far the watermark trails cluster time.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result, limits, text, v1};
use tokio::time::Instant;

use crate::{
    kv::{Proposer, ReadBarrier},
    pb::command,
    replica::Replica,
};

#[derive(derive_new::new)]
pub(crate) struct HistorySetting {
    replica: Arc<Replica>,
    proposer: Arc<Proposer>,
    barrier: Arc<ReadBarrier>,
    /// From the flag, for a new cluster.
    initial: Option<Duration>,
}

impl HistorySetting {
    pub async fn configure(
        &self,
        request: v1::ConfigureRequest,
        deadline: Instant,
    ) -> Result<v1::ConfigureResponse> {
        if let Some(history_ms) = request.history_ms {
            if Duration::from_millis(history_ms) < limits::HISTORY_MIN {
                let least = text::print_duration(limits::HISTORY_MIN);
                return Err(Error::limit(format!("history must be at least {least}")));
            }
            let set = self
                .proposer
                .propose(Some(command::Kind::SetHistoryMs(history_ms)), deadline)
                .await;
            set.map_err(|unanswered| match unanswered.in_doubt {
                true => {
                    Error::unavailable(format!("{}; the setting may yet change", unanswered.cause))
                }
                false => unanswered.cause,
            })?;
        }
        self.barrier.pass(deadline).await?;
        Ok(v1::ConfigureResponse { history_ms: self.get().as_millis() as u64 })
    }

    /// The `history` setting, or what it is about to become in a cluster that has only just formed.
    pub fn get(&self) -> Duration {
        self.replica.store().history_setting().or(self.initial).unwrap_or(limits::HISTORY)
    }

    pub fn warn_if_flag_is_ignored(&self) {
        if let (Some(flag), Some(set)) = (self.initial, self.replica.store().history_setting())
            && flag != set
        {
            let set = text::print_duration(set);
            tracing::warn!(
                "--history applies to a new cluster; this one keeps {set}. Change it with `neap config`"
            );
        }
    }
}
