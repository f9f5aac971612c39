//! Runs client commands, and keeps what lasts between them: the connection, and the transaction that
//! a shell has open.
//!
//! Invariant: only `rollback` or a commit that succeeded ends the open transaction. If an error
//! ended it, the rest of a pasted transaction would commit line by line.

use neap_client::{Client, Error, Isolation, RequestId, ServerTransaction};
use neap_proto::{buffer::TxnBuffer, counter::Update};

use crate::{
    commands::{
        Job, admin, backup,
        begin::Begin,
        feed, lease,
        lock::Fenced,
        member, read, status, token, top, txn, verify,
        write::{self, Change, Manner},
    },
    failure::{Exit, Failure, Outcome},
    grammar::Command,
    options::Options,
    output::{self, Output},
};

pub struct Session {
    options: Options,
    /// The client, with the options that it was made with.
    connection: Option<(Options, Client)>,
    open: Option<Open>,
    /// Someone is there to answer a question.
    pub is_at_prompt: bool,
}

/// The transaction that commands act in when they name none.
pub struct Open {
    /// `None` if `begin` failed.
    token: Option<String>,
    /// `None` for a transaction that began elsewhere.
    pub isolation: Option<Isolation>,
    /// The keys written from here, without their values, to count them as the node does.
    writes: TxnBuffer,
    /// Why it takes no more reads or writes.
    pub failure: Option<Failure>,
}

impl Open {
    fn new(token: Option<String>) -> Self {
        Self { token, isolation: None, writes: TxnBuffer::default(), failure: None }
    }

    pub fn pending_writes(&self) -> usize {
        self.writes.pending_writes()
    }
}

impl Session {
    pub fn new(options: Options) -> Self {
        Self { options, connection: None, open: None, is_at_prompt: false }
    }

    /// A session that starts inside the transaction that `options` names, if any, and can leave it.
    pub fn for_shell(mut options: Options) -> Outcome<Self> {
        let open = options.token()?.map(|token| Open::new(Some(token.into())));
        options.txn = None;
        Ok(Self { options, connection: None, open, is_at_prompt: false })
    }

    pub fn open(&self) -> Option<&Open> {
        self.open.as_ref()
    }

    /// Runs one command. `options` apply to it alone.
    pub async fn execute(&mut self, command: Command, options: Options) -> Outcome {
        let options = options.or(&self.options);
        let mut out = Output::new(options.json);
        let outcome = self.dispatch(command, &options, &mut out).await;
        outcome.and(out.flush())
    }

    /// Makes the lines after a failed `begin` fail too, until `rollback`.
    pub fn begin_failed(&mut self) {
        let failure = Some(Failure::usage("the transaction never began"));
        self.open.get_or_insert(Open { failure, ..Open::new(None) });
    }

    /// Rolls back the open transaction, if there is one, and says so.
    pub async fn abandon(&mut self) {
        let Some(Open { token: Some(_), .. }) = self.open else { return };
        let writes = self.open.as_ref().map_or(0, Open::pending_writes) as u64;
        match self.rollback(&self.options.clone()).await {
            Ok(()) => output::note(format_args!(
                "rolled back the open transaction, with {}",
                output::count(writes, "pending write")
            )),
            Err(failure) => output::note(format_args!("could not roll back: {failure}")),
        }
    }

    /// Leaves no pin behind.
    pub async fn close(self) {
        if let Some((_, client)) = self.connection {
            client.close().await;
        }
    }

    async fn dispatch(&mut self, command: Command, options: &Options, out: &mut Output) -> Outcome {
        match command {
            Command::Begin(begin) => self.begin(begin, options, out).await,
            Command::Commit => self.commit(options, out).await,
            Command::Rollback => {
                self.rollback(options).await?;
                out.json_only(serde_json::json!({ "rolled_back": true }))
            }
            Command::Get(get) => {
                let (client, txn) = self.scope(options).await?;
                let outcome = read::get(&client, txn, get, out).await;
                self.observe(options, outcome)
            }
            Command::Scan(scan) => {
                let (client, txn) = self.scope(options).await?;
                let outcome = read::scan(&client, txn, scan, out).await;
                self.observe(options, outcome)
            }
            Command::Count(count) => {
                let (client, txn) = self.scope(options).await?;
                let outcome = read::count(&client, txn, count, out).await;
                self.observe(options, outcome)
            }
            Command::Lease(command) => lease::run(&self.client(options).await?, command, out).await,
            Command::Put(put) => self.write(put.fenced, Change::put(put)?, options, out).await,
            Command::Append(append) => {
                self.write(append.fenced, Change::append(append)?, options, out).await
            }
            Command::Add(add) => self.write(add.fenced, Change::add(add)?, options, out).await,
            Command::Min(min) => {
                self.write(min.fenced, Change::bound(Update::Min, min)?, options, out).await
            }
            Command::Max(max) => {
                self.write(max.fenced, Change::bound(Update::Max, max)?, options, out).await
            }
            Command::Del(del) => {
                let (fenced, asks, change) =
                    (del.fenced, self.is_at_prompt && !del.yes, Change::del(del)?);
                // In a transaction there is still `rollback`.
                if asks && self.token(options)?.is_none() {
                    change.confirm(&self.client(options).await?).await?;
                }
                self.write(fenced, change, options, out).await
            }
            Command::Feed(feed::Command::Ack(ack)) => {
                self.write(ack.fenced, ack.change()?, options, out).await
            }
            Command::Feed(feed::Command::Manage(command)) => {
                feed::run(&self.client(options).await?, command, out).await
            }
            Command::Job(Job::Backup(args)) if args.check => backup::check(args, out).await,
            Command::Job(_) if self.token(options)?.is_some() => Err(Failure::usage(
                "this command cannot be part of a transaction: commit or rollback first, or outside the shell leave out --txn and unset NEAP_TXN",
            )),
            Command::Job(job) => job.run(&self.client(options).await?, options, out).await,
            Command::Resolve { id } => admin::resolve(&self.client(options).await?, id, out).await,
            Command::Status => status::run(&self.client(options).await?, out).await,
            Command::Top => top::run(&self.client(options).await?, out).await,
            Command::Gc => admin::gc(&self.client(options).await?, options.timeout, out).await,
            Command::Verify => {
                verify::run(&self.client(options).await?, options.timeout, out).await
            }
            Command::Member(command) => {
                member::run(&self.client(options).await?, command, options.timeout, out).await
            }
            Command::Token(command) => token::run(&self.client(options).await?, command, out).await,
            Command::Txn { command } => txn::run(&self.client(options).await?, command, out).await,
            Command::Config { words } => {
                let request = admin::Config::parse(&words)?;
                request.run(&self.client(options).await?, out).await
            }
        }
    }

    async fn begin(&mut self, begin: Begin, options: &Options, out: &mut Output) -> Outcome {
        if self.open.is_some() {
            return Err(Failure::usage("a transaction is open already: commit or rollback first"));
        }
        let client = self.client(options).await?;
        let at = read::timestamp(&client, begin.at).await?;
        let txn = client.begin_on_server(begin.isolation, at).await?;
        self.open =
            Some(Open { isolation: Some(begin.isolation), ..Open::new(Some(txn.token().into())) });
        out.result(txn.token(), || {
            serde_json::json!({
                "txn": txn.token(),
                "snapshot": txn.snapshot().map(|snapshot| snapshot.to_string()),
                "request_id": txn.request_id().map(|id| id.to_string()),
            })
        })
    }

    async fn write(
        &mut self,
        fenced: Fenced,
        change: Change,
        options: &Options,
        out: &mut Output,
    ) -> Outcome {
        let (client, txn) = self.scope(options).await?;
        let Some(txn) = txn else { return change.commit(&client, fenced.batch()?, out).await };
        if fenced.fenced {
            return Err(Failure::usage(
                "a write in a transaction cannot have a condition: `get` $NEAP_LOCK_KEY in a serializable one instead",
            ));
        }
        let outcome = change.buffer(&txn).await;
        self.observe(options, outcome)?;
        if let Some(open) = self.addressed(options) {
            open.writes.write(change.outline())?;
        }
        if let (Manner::Sum, Some(key)) = (change.manner, change.mutation.key()) {
            let sum = txn.get(key).await.map_err(Failure::from);
            let outcome = sum.and_then(|sum| write::print_sum(sum, None, out));
            let added = |failure: Failure| failure.with_advice("The transaction holds the add.");
            return self.observe(options, outcome.map_err(added));
        }
        out.json_only(serde_json::json!({ "timestamp": null }))
    }

    async fn commit(&mut self, options: &Options, out: &mut Output) -> Outcome {
        let token = self.token(options)?.ok_or_else(no_transaction)?;
        let outcome = match self.client(options).await {
            Ok(client) => client.server_transaction(token).commit().await.map_err(Failure::from),
            // Whoever has had the token may have committed it, so this says nothing about the transaction.
            Err(failure) if failure.exit_code() == Exit::Unavailable => {
                Err(match RequestId::in_token(&token) {
                    Some(id) => {
                        let cause = format!("an earlier commit may have applied, and {failure}");
                        Error::outcome_unknown(id, cause).into()
                    }
                    None => failure,
                })
            }
            Err(failure) => Err(failure),
        };
        match (self.addressed(options), &outcome) {
            (Some(_), Ok(_)) => self.open = None,
            // What follows a commit was not meant for this transaction, so from now on it takes only
            // another commit or a rollback.
            (Some(open), Err(failure)) => open.failure = Some(failure.clone()),
            (None, _) => {}
        }
        out.committed(outcome?)
    }

    async fn rollback(&mut self, options: &Options) -> Outcome {
        // It ends here even if no node hears of it: it can then only expire.
        let token = match self.addressed(options).is_some() {
            true => self.open.take().and_then(|open| open.token),
            false => Some(options.token()?.ok_or_else(no_transaction)?.into()),
        };
        let Some(token) = token else { return Ok(()) };
        Ok(self.client(options).await?.server_transaction(token).rollback().await?)
    }

    /// The open transaction, unless `options` name another.
    fn addressed(&mut self, options: &Options) -> Option<&mut Open> {
        self.open.as_mut().filter(|open| options.txn.is_none() || options.txn == open.token)
    }

    fn token(&mut self, options: &Options) -> Outcome<Option<String>> {
        match self.addressed(options) {
            Some(Open { token: None, failure: Some(failure), .. }) => Err(failure.clone()),
            Some(open) => Ok(open.token.clone()),
            None => Ok(options.token()?.map(String::from)),
        }
    }

    /// Where a read or a write goes.
    async fn scope(&mut self, options: &Options) -> Outcome<(Client, Option<ServerTransaction>)> {
        if let Some(failure) = self.addressed(options).and_then(|open| open.failure.clone()) {
            return Err(failure);
        }
        let token = self.token(options)?;
        let client = self.client(options).await?;
        let txn = token.map(|token| client.server_transaction(token));
        Ok((client, txn))
    }

    /// Passes `outcome` on. A conflict or an expiry in it fails the open transaction.
    fn observe(&mut self, options: &Options, outcome: Outcome) -> Outcome {
        if let Err(failure) = &outcome
            && matches!(failure.exit_code(), Exit::Conflict | Exit::Expired)
            && let Some(open) = self.addressed(options)
        {
            open.failure = Some(failure.clone());
        }
        outcome
    }

    async fn client(&mut self, options: &Options) -> Outcome<Client> {
        if let Some((_, client)) =
            self.connection.as_ref().filter(|(known, _)| known.connects_like(options))
        {
            return Ok(client.with_timeout(options.timeout()));
        }
        let client = options.connect(options.endpoints()).await?;
        if let Some((_, earlier)) = self.connection.replace((options.clone(), client.clone())) {
            earlier.close().await;
        }
        Ok(client)
    }
}

fn no_transaction() -> Failure {
    Failure::usage(
        "no transaction is open: start one with `begin`, and outside the shell pass its token with \
         --txn or NEAP_TXN",
    )
}
