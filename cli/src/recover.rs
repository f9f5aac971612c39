//! `neap recover`: makes a new cluster from one survivor.

use std::path::PathBuf;

use neap_proto::text;

use crate::{
    failure::{Failure, Outcome},
    output::{self, Output},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The stopped survivor's data directory
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,

    /// Where nodes added later will reach this one [default: its address in the old cluster]
    #[arg(long, value_name = "HOST:PORT")]
    peer_address: Option<String>,

    /// Do it, accepting the loss of any commit that only the lost nodes had. Without this, only report what the directory holds
    #[arg(long)]
    accept_data_loss: bool,
}

pub async fn run(args: Args) -> Outcome {
    let found =
        neap_server::recover(&args.data_dir, args.peer_address, args.accept_data_loss).await;
    let found = found.map_err(|error| Failure::of_node(error.into()))?;
    let (id, address) = (found.node_id, &found.peer_address);
    let mut out = Output::new(false);
    let holds = format!(
        "node {id} has the log up to entry {} of term {}, written at {}",
        found.last_index,
        found.last_term,
        text::print_time(found.last_written)
    );
    out.result(holds, Default::default)?;
    out.flush()?;
    if !args.accept_data_loss {
        return Err(Failure::usage(
            "nothing was changed. Of several survivors, choose the one with the highest term, and then \
             the highest entry. Make sure that the old cluster can never run again, and repeat this \
             with --accept-data-loss",
        ));
    }
    output::note(format_args!(
        "Node {id} is now the only member of a new cluster. Start it with:\n    \
         neap serve --id {id} --data-dir {} --peers {id}={address}\n\
         Then grow it with `neap member add`, using new ids and empty directories.",
        args.data_dir.display()
    ));
    Ok(())
}
