//! `token`: creates, lists and revokes access tokens.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use neap_client::{Bytes, Client, Rights, Token};
use neap_proto::text;
use serde_json::json;
use tempfile::NamedTempFile;

use super::arguments::bytes;
use crate::{
    failure::{Failure, Outcome},
    output::{self, Output},
};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Create a token, and print its secret, which cannot be shown again
    Create {
        /// A name for it, which shows in logs and lists
        name: String,
        #[command(flatten)]
        grants: Grants,
        /// Write the secret to this new file, which only you can read, and do not print it
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// List the tokens and their rights
    List,
    /// Remove a token, and end its watches, scans and transactions
    Revoke {
        /// The token's name
        name: String,
    },
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = true)]
pub struct Grants {
    /// It may read the keys that start with this; may be repeated
    #[arg(long, value_name = "PREFIX", value_parser = bytes())]
    read: Vec<Bytes>,
    /// It may put and delete the keys that start with this, and with --read add to them; may be repeated
    #[arg(long, value_name = "PREFIX", value_parser = bytes())]
    write: Vec<Bytes>,
    /// It may read every key, as a backup does
    #[arg(long)]
    read_all: bool,
    /// It may write every key
    #[arg(long)]
    write_all: bool,
    /// It may see the status, the metrics and the open transactions
    #[arg(long)]
    monitor: bool,
    /// It may do anything
    #[arg(long)]
    admin: bool,
}

impl Grants {
    fn into_rights(self) -> Outcome<Rights> {
        if self.read.iter().chain(&self.write).any(Bytes::is_empty) {
            return Err(Failure::usage(
                "refusing an empty prefix, which may come from an unset variable; for every key, give \
                 --read-all or --write-all",
            ));
        }
        let prefixes = |some, all| if all { vec![Bytes::new()] } else { some };
        Ok(Rights {
            read: prefixes(self.read, self.read_all),
            write: prefixes(self.write, self.write_all),
            monitor: self.monitor,
            admin: self.admin,
        })
    }
}

/// A file that gets its name only once it holds the secret, and never replaces another.
struct SecretFile {
    unnamed: NamedTempFile,
    path: PathBuf,
}

impl SecretFile {
    /// Fails before there is a secret to lose.
    fn prepare(path: &Path) -> Outcome<Self> {
        let prepare = || {
            let path = std::path::absolute(path)?;
            if path.symlink_metadata().is_ok() {
                return Err(io::Error::other("it exists already, and is left as it is"));
            }
            let dir = path.parent().ok_or(io::ErrorKind::InvalidFilename)?;
            // Its mode is 600.
            Ok(Self { unnamed: NamedTempFile::new_in(dir)?, path })
        };
        prepare()
            .map_err(|error| Failure::usage(format!("cannot write {}: {error}", path.display())))
    }

    fn finish(mut self, secret: &str) -> io::Result<()> {
        writeln!(self.unnamed, "{secret}")?;
        self.unnamed.as_file().sync_all()?;
        self.unnamed.persist_noclobber(self.path)?;
        Ok(())
    }
}

pub async fn run(client: &Client, command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Create { name, grants, out: Some(path) } => {
            let file = SecretFile::prepare(&path)?;
            let secret = client.create_token(&name, grants.into_rights()?).await?;
            file.finish(&secret).map_err(|error| {
                let why = format!("cannot write {}: {error}", path.display());
                Failure::other(why).with_advice(
                    "The token exists, but its secret is lost: revoke it, and create it again.",
                )
            })?;
            output::note(format_args!("wrote {}", path.display()));
            out.json_only(json!({ "name": name }))
        }
        Command::Create { name, grants, out: None } => {
            let secret = client.create_token(&name, grants.into_rights()?).await?;
            out.result(&secret, || json!({ "name": name, "secret": secret }))
        }
        Command::Revoke { name } => {
            client.revoke_token(&name).await?;
            out.result(format_args!("revoked {name}"), || json!({ "revoked": name }))
        }
        Command::List => {
            let tokens = client.tokens().await?;
            let row = |token: &Token| {
                [token.name.clone(), text::print_time(token.created.into()), describe(token)]
            };
            out.result(
                output::table(["NAME", "CREATED", "RIGHTS"], tokens.iter().map(row)),
                || json!({ "tokens": tokens.iter().map(to_json).collect::<Vec<_>>() }),
            )
        }
    }
}

fn describe(token: &Token) -> String {
    let rights = token.rights.clone().unwrap_or_default();
    let keys = |verb, prefix: &Bytes| match prefix.is_empty() {
        true => format!("{verb} all"),
        false => format!("{verb} {}", text::quote(prefix)),
    };
    let mut words: Vec<_> = rights.read.iter().map(|prefix| keys("read", prefix)).collect();
    words.extend(rights.write.iter().map(|prefix| keys("write", prefix)));
    words.extend(rights.monitor.then(|| "monitor".into()));
    words.extend(rights.admin.then(|| "admin".into()));
    words.join(", ")
}

fn to_json(token: &Token) -> serde_json::Value {
    let rights = token.rights.clone().unwrap_or_default();
    let printed = |prefixes: &[Bytes]| {
        prefixes.iter().map(|prefix| text::print(prefix).into_owned()).collect::<Vec<_>>()
    };
    json!({
        "name": token.name,
        "created": token.created.to_string(),
        "read": printed(&rights.read),
        "write": printed(&rights.write),
        "monitor": rights.monitor,
        "admin": rights.admin,
    })
}
