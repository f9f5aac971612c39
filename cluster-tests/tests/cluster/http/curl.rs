//! The manual's curl commands do what it says.

use std::{fs, path::Path};

use anyhow::Result;
use neap_cluster_tests::{Cluster, Outcome, within_patience};
use neap_proto::limits;
use tokio::process::Command;

/// The code blocks of a page that are in this language.
fn blocks(page: &str, language: &str) -> Result<Vec<String>> {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(page))?;
    let blocks = page.split("```").skip(1).step_by(2);
    Ok(blocks
        .filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.into()))
        .collect())
}

async fn run(cluster: &Cluster, script: &str) -> String {
    let script = script.replace("127.0.0.1:7400", &cluster[1].endpoint());
    let mut bash = Command::new("bash");
    bash.args(["-euc", &script]).env("no_proxy", "*").current_dir(cluster.dir());
    within_patience("the commands", Outcome::of(&mut bash)).await.success().into()
}

/// Each timestamp becomes its place among them, so that equal ones stay equal.
fn with_timestamps_numbered(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_digit());
    let (mut text, mut place) = (text.trim_end().to_owned(), 0);
    for timestamp in words.filter(|word| word.len() == 18) {
        place += 1;
        text = text.replace(timestamp, &format!("T{place}"));
    }
    text
}

#[tokio::test]
#[ignore = "needs curl and jq"]
async fn the_commands_of_the_http_page_print_what_it_shows() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (script, shown) =
        (blocks("docs/http.md", "sh")?.concat(), blocks("docs/http.md", "text")?.concat());
    assert!(shown.contains("conflict") && script.contains("Last-Event-ID"));
    let printed = run(&cluster, &script).await;
    assert_eq!(with_timestamps_numbered(&printed), with_timestamps_numbered(&shown));
    Ok(())
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_readmes_commands_write_a_key_and_read_it() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut scripts = blocks("README.md", "sh")?;
    scripts.retain(|script| script.starts_with("curl "));
    let printed = run(&cluster, &scripts.concat()).await;
    let entry = cluster.agreed_contents().await.pop().expect("a key was written");
    let expected =
        format!("{{\"timestamp\":\"{}\"}}\n{}", entry.version, str::from_utf8(&entry.value)?);
    assert!(printed.starts_with(&expected), "{printed}");
    Ok(())
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_largest_key_and_value_pass_with_tls_on_both_versions_of_http() -> Result<()> {
    let cluster = Cluster::of(1).secured().start().await;
    let (db, credentials) = (cluster.client().await, cluster.credentials());
    let (key, value) =
        (vec![0xff; limits::KEY_BYTES], Vec::from_iter((0..limits::VALUE_BYTES).map(|n| n as u8)));
    fs::write(cluster.dir().join("value"), &value)?;
    fs::write(
        cluster.dir().join("header"),
        format!("Authorization: Bearer {}\n", credentials.token.as_ref().unwrap()),
    )?;
    for version in ["1.1", "2"] {
        let script = format!(
            "call() {{ curl -sS --http{version} --cacert {} -H @header -o reply -w '%{{http_version}} %{{http_code}},' \"$@\" \
                 https://127.0.0.1:7400/v1/kv/{}; }}
             cat value | call -T -
             (cat value; echo) | call -T -
             call
             cmp reply value",
            credentials.ca.as_ref().unwrap().display(),
            super::encoded(&key)
        );
        assert_eq!(
            run(&cluster, &script).await,
            format!("{version} 200,{version} 413,{version} 200,")
        );
        assert!(db.get(&key).await?.is_some_and(|stored| stored == value));
        db.delete(&key).await?;
    }
    Ok(())
}
