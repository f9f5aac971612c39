//! `neap cert`: makes a CA, the nodes' certificates and a root token. Run again, it keeps the CA and the
//! token, and renews the certificates that it is asked for.
//!
//! etcd's clients get a CA of their own, since whatever the nodes' CA has signed may act as a node.

use std::{
    fs::{self, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use neap_proto::{secret::Secret, text};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
};

use crate::{
    failure::{Failure, Outcome},
    output,
};

const CA_NAME: &str = "Neap CA";
const CLIENT_CA_NAME: &str = "Neap etcd client CA";
const CA_DAYS: u32 = 3650;
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// So that the commands on a node's own machine work.
const LOCAL_HOSTS: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// For each node, the host names and addresses that it is reached at. The first names its files
    #[arg(required_unless_present = "etcd_client", value_name = "HOST[,HOST...]")]
    nodes: Vec<String>,
    /// Make a client certificate for etcd's port, which logs in as the access token of this name. May be repeated
    #[arg(long, value_name = "NAME")]
    etcd_client: Vec<String>,
    /// Where the files go
    #[arg(long, default_value = "neap-certs")]
    dir: PathBuf,
    /// Where the CA's private key is kept, which no node needs [default: ca.key in --dir]
    #[arg(long, value_name = "FILE")]
    ca_key: Option<PathBuf>,
    /// How long the certificates last
    #[arg(long, default_value_t = 365, value_parser = clap::value_parser!(u32).range(1..=CA_DAYS.into()))]
    days: u32,
}

pub fn run(args: Args) -> Outcome {
    make(&args).map_err(|error| Failure::usage(format!("{error:#}")))
}

fn make(args: &Args) -> Result<()> {
    let nodes = args.nodes.iter().map(|node| hosts(node)).collect::<Result<Vec<_>>>()?;
    args.etcd_client.iter().try_for_each(|name| neap_proto::check::token_name(name))?;
    fs::create_dir_all(&args.dir)
        .with_context(|| format!("cannot create {}", args.dir.display()))?;
    let ca_key = args.ca_key.clone().unwrap_or_else(|| args.dir.join("ca.key"));
    if !nodes.is_empty() {
        make_for_nodes(args, nodes, &authority(CA_NAME, &args.dir.join("ca.crt"), &ca_key)?)?;
    }
    if !args.etcd_client.is_empty() {
        let (cert, key) =
            (args.dir.join("etcd-client-ca.crt"), ca_key.with_file_name("etcd-client-ca.key"));
        let ca = authority(CLIENT_CA_NAME, &cert, &key)?;
        for name in &args.etcd_client {
            let mut params = CertificateParams::default();
            params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
            issue(args, params, name, &format!("client-{name}"), &ca)?;
        }
        output::note(
            "Give each node `--etcd-client-ca etcd-client-ca.crt`, and each client its own two files and ca.crt.\n\
             A client has the rights of the token with its name, from `neap token create NAME`.",
        );
    }
    Ok(())
}

/// Writes a new key and its certificate for `name`, as `stem.key` and `stem.crt`.
fn issue(
    args: &Args,
    mut params: CertificateParams,
    name: &str,
    stem: &str,
    ca: &Issuer<KeyPair>,
) -> Result<()> {
    name_and_date(&mut params, name, args.days);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate()?;
    let certificate = params.signed_by(&key, ca)?;
    write(&args.dir.join(format!("{stem}.key")), &key.serialize_pem(), 0o600)?;
    write(&args.dir.join(format!("{stem}.crt")), &certificate.pem(), 0o644)
}

fn make_for_nodes(args: &Args, nodes: Vec<Vec<&str>>, ca: &Issuer<KeyPair>) -> Result<()> {
    for hosts in nodes {
        let mut params = CertificateParams::new(
            hosts.iter().chain(&LOCAL_HOSTS).map(|host| host.to_string()).collect::<Vec<_>>(),
        )?;
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        issue(args, params, hosts[0], hosts[0], ca)?;
    }
    let token = args.dir.join("root.token");
    if !token.exists() {
        write(&token, &format!("{}\n", Secret::random().expose()), 0o600)?;
    }
    output::note(
        "Give each node its own two files, ca.crt and root.token:\n    \
         neap serve --tls-cert HOST.crt --tls-key HOST.key --tls-ca ca.crt --root-token-file root.token\n\
         A client needs only ca.crt, and a token from `neap token create`.",
    );
    Ok(())
}

fn hosts(node: &str) -> Result<Vec<&str>> {
    let hosts: Vec<_> = node.split(',').map(|host| host.trim().trim_matches(['[', ']'])).collect();
    for host in &hosts {
        let label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        ensure!(
            host.parse::<std::net::IpAddr>().is_ok() || host.split('.').all(label),
            "{} is not a host name or an IP address; give it without a port",
            text::quote(host.as_bytes())
        );
    }
    ensure!(
        !hosts[0].eq_ignore_ascii_case("ca"),
        "a node's files cannot be named ca; put another of its names first"
    );
    Ok(hosts)
}

/// It starts a day ago, for the sake of clocks that are behind.
fn name_and_date(params: &mut CertificateParams, name: &str, days: u32) {
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
}

/// The CA in these files, or a new one if neither exists.
fn authority(name: &str, cert_path: &Path, key_path: &Path) -> Result<Issuer<'static, KeyPair>> {
    let mut params = CertificateParams::default();
    name_and_date(&mut params, name, CA_DAYS);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let (cert_name, key_name) = (cert_path.display(), key_path.display());
    let key = match (read(cert_path)?, read(key_path)?) {
        (Some(_), None) => {
            bail!("{cert_name} is there, but its key {key_name} is not; give --ca-key")
        }
        (Some(cert), Some(key)) => {
            let key = KeyPair::from_pem(&key)
                .ok()
                .with_context(|| format!("{key_name} holds no PEM private key"))?;
            let holds =
                |der: &[u8], part: &[u8]| der.windows(part.len()).any(|bytes| bytes == part);
            let is_own =
                |der: Vec<u8>| holds(&der, name.as_bytes()) && holds(&der, key.der_bytes());
            ensure!(
                certificates(&cert).any(is_own),
                "{cert_name} is not the CA that `neap cert` made with {key_name}"
            );
            key
        }
        (None, key) => {
            let key = match key {
                Some(key) => KeyPair::from_pem(&key)
                    .ok()
                    .with_context(|| format!("{key_name} holds no PEM private key"))?,
                None => {
                    let key = KeyPair::generate()?;
                    write(key_path, &key.serialize_pem(), 0o600).map(|()| key)?
                }
            };
            write(cert_path, &params.self_signed(&key)?.pem(), 0o644)?;
            key
        }
    };
    Ok(Issuer::new(params, key))
}

/// The bodies of a PEM file.
fn certificates(pem: &str) -> impl Iterator<Item = Vec<u8>> {
    use base64::{Engine, prelude::BASE64_STANDARD};
    pem.split("-----")
        .filter_map(|body| BASE64_STANDARD.decode(body.split_whitespace().collect::<String>()).ok())
}

fn read(path: &Path) -> Result<Option<String>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        text => text.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// A running node never sees half of the file.
fn write(path: &Path, contents: &str, mode: u32) -> Result<()> {
    let replace = || {
        let path = std::path::absolute(path)?;
        let mut file =
            tempfile::NamedTempFile::new_in(path.parent().ok_or(io::ErrorKind::InvalidFilename)?)?;
        file.write_all(contents.as_bytes())?;
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        file.persist(path).map_err(io::Error::from)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))?;
    output::note(format_args!("wrote {}", path.display()));
    Ok(())
}
