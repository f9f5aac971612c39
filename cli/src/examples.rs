//! The examples that end each command's `--help`.

/// By command. No word has a space in it, so that the test can split them.
const EXAMPLES: &[(&str, &[&str])] = &[
    ("dev", &["dev", "dev --nodes 5 --engine fjall --data-dir trial"]),
    (
        "serve",
        &[
            "serve",
            "serve --id 1 --listen 10.0.0.1:7400 --peers 1=db1:7401,2=db2:7401,3=db3:7401 \\\n      --tls-cert db1.crt --tls-key db1.key --tls-ca ca.crt --root-token-file root.token",
        ],
    ),
    ("cert", &["cert db1,10.0.0.1 db2,10.0.0.2 db3,10.0.0.3", "cert --etcd-client kube-apiserver"]),
    ("recover", &["recover --data-dir /var/lib/neap"]),
    ("completions", &["completions bash > ~/.local/share/bash-completion/completions/neap"]),
    ("shell", &["shell", "shell < script.txt"]),
    ("begin", &["begin", "begin --isolation snapshot --at -5m"]),
    ("get", &["get greeting", "get greeting --at -5m", "get logo --raw > logo.png"]),
    (
        "put",
        &[
            "put greeting hello",
            "put codes/ada 4711 --if-absent --ttl 5m",
            "put workers/7 10.0.0.7 --lease 4109384711",
            "put logo --file logo.png",
        ],
    ),
    ("add", &["add visits 1", "add stock/apples -3 --sum"]),
    ("min", &["min lowest/apples 3"]),
    ("max", &["max highest/apples 12"]),
    ("append", &["append ledger/ paid", "append photos/ --file cat.png"]),
    (
        "feed",
        &["feed create mailer --prefix orders/ --keep 6h", "feed read mailer --ack", "feed list"],
    ),
    ("del", &["del greeting", "del --prefix cart/7/"]),
    (
        "scan",
        &[
            "scan --prefix orders/",
            "scan --prefix orders/ --reverse --limit 10 --json",
            "scan --tuples",
        ],
    ),
    ("count", &["count --prefix orders/", "count --at -5m"]),
    ("usage", &["usage", "usage --prefix /registry/ --depth 2 --limit 10"]),
    ("lease", &["lease grant 30s", "lease renew 4109384711", "lease list"]),
    (
        "lock",
        &[
            "lock locks/report -- ./report.sh",
            "lock locks/cron --no-wait --ttl 30s -- make nightly",
        ],
    ),
    ("commit", &["commit", "commit --txn $TXN"]),
    ("rollback", &["rollback", "rollback --txn $TXN"]),
    ("resolve", &["resolve 01a2b3c4-d5e6-7f80-91a2-b3c4d5e6f708"]),
    ("history", &["history price/apples"]),
    ("watch", &["watch --prefix jobs/", "watch config/limits --after -1m --json"]),
    (
        "backup",
        &[
            "backup nightly.neap",
            "backup before.neap --at -5m",
            "backup - > piped.neap",
            "backup --check nightly.neap",
        ],
    ),
    ("restore", &["restore nightly.neap --endpoints new1:7400"]),
    ("rewind", &["rewind --to -2m --prefix prices/ --dry-run"]),
    ("export", &["export --prefix users/ > users.jsonl", "export --to-etcd 10.0.0.5:2379"]),
    (
        "import",
        &[
            "import users.jsonl",
            "import - < etcd.json",
            "import --from-etcd 10.0.0.5:2379 --follow",
        ],
    ),
    ("bench", &["bench put", "bench transfer --callers 64 --duration 30s --json"]),
    ("status", &["status", "status --endpoints db1:7400 --tls-ca ca.crt --token-file root.token"]),
    ("top", &["top", "top --json"]),
    ("gc", &["gc"]),
    ("verify", &["verify"]),
    ("member", &["member list", "member add 4 db4:7401", "member promote 4"]),
    ("config", &["config", "config history 1h"]),
    (
        "token",
        &["token create shop --read orders/ --write orders/ --out shop.token", "token revoke shop"],
    ),
    ("txn", &["txn list", "txn abort 2-5f3a9c01"]),
];

pub fn add_to(command: clap::Command) -> clap::Command {
    let Some((_, lines)) = EXAMPLES.iter().find(|(name, _)| *name == command.get_name()) else {
        return command;
    };
    let mut help =
        command.get_after_help().map_or(String::new(), |help| format!("{help}\n\n")) + "Examples:";
    help.extend(lines.iter().map(|line| format!("\n  neap {line}")));
    command.after_help(help)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::grammar;

    #[test]
    fn every_command_has_examples_and_they_parse() {
        for command in grammar::program_grammar().get_subcommands() {
            assert!(
                EXAMPLES.iter().any(|(name, _)| *name == command.get_name()),
                "{command} has no example"
            );
        }
        for line in EXAMPLES.iter().flat_map(|(_, lines)| *lines) {
            let words = line
                .split_whitespace()
                .filter(|word| *word != "\\")
                .take_while(|word| !["<", ">"].contains(word));
            let parsed =
                grammar::parse_program(["neap"].into_iter().chain(words).map(Into::into).collect());
            assert!(parsed.is_ok(), "{line}: {:?}", parsed.err());
        }
    }
}
