//! `history`.

use futures::TryStreamExt;
use neap_client::{Bytes, Client};
use neap_proto::text;

use super::arguments::bytes;
use crate::{
    failure::{Exit, Failure, Outcome},
    output::{self, Output},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The key
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    key: Bytes,
    /// Stop after this many versions
    #[arg(long, value_name = "N")]
    limit: Option<std::num::NonZeroUsize>,
}

pub async fn run(client: &Client, args: Args, out: &mut Output) -> Outcome {
    let (mut versions, mut printed) = (client.versions(&args.key), 0);
    while args.limit.is_none_or(|limit| printed < limit.get())
        && let Some(version) = versions.try_next().await?
    {
        printed += 1;
        let time = text::print_time(version.timestamp);
        let mut line = format!("{}\t{time}\t", version.timestamp);
        match &version.value {
            Some(value) => line.extend(["put\t", &text::print(value)]),
            None => line += "delete",
        }
        if let Some(at) = version.expires_at {
            line.extend(["\texpires ", &text::print_time(at)]);
        }
        out.result(line, || {
            let mut json =
                output::event_json(&args.key, version.value.as_ref(), version.expires_at);
            json["timestamp"] = version.timestamp.to_string().into();
            json["time"] = time.into();
            json
        })?;
    }
    match printed {
        0 => Err(Failure::new(
            Exit::NotFound,
            format!("key {} has no kept version", text::quote(&args.key)),
        )),
        _ => Ok(()),
    }
}
