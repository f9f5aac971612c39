//! A real Kubernetes control plane on Neap, and its move there from etcd and back.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use neap_client::{KeyRange, Rights};
use neap_cluster_tests::{
    Cluster, Etcd,
    kubernetes::{CONFIG_MAPS, ControlPlane, Kube, config_map, etcd_servers},
    program, wait_for,
};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::etcd::moves::Following;

/// The API server would otherwise answer lists and watches of these from its own memory.
const UNCACHED: &str = "--watch-cache-sizes=configmaps#0";
const DEPLOYMENTS: &str = "/apis/apps/v1/namespaces/default/deployments";
const EVENTS: &str = "/api/v1/namespaces/default/events";
const PODS: &str = "/api/v1/namespaces/default/pods";
const SECRETS: &str = "/api/v1/namespaces/default/secrets";

fn deployment(replicas: usize) -> Value {
    let labels = json!({ "app": "web" });
    let pod = json!({ "metadata": { "labels": labels }, "spec": { "containers": [{ "name": "web", "image": "web" }] } });
    json!({ "metadata": { "name": "web" }, "spec": { "replicas": replicas, "selector": { "matchLabels": labels }, "template": pod } })
}

fn event(name: &str) -> Value {
    json!({ "metadata": { "name": name }, "involvedObject": { "namespace": "default" } })
}

async fn wait_for_items(kube: &Kube, path: &str, count: usize) {
    wait_for(&format!("{count} at {path}"), async || {
        let found = kube.items(path).await?.len();
        ensure!(found == count, "there are {found}");
        Ok(())
    })
    .await
}

/// Creates the object, also if an earlier attempt has.
async fn create(kube: &Kube, path: &str, object: &Value) {
    wait_for("an object to be created", async || {
        let (status, answer) = kube.call("POST", path, object).await?;
        ensure!(matches!(status, 201 | 409), "{answer}");
        Ok(())
    })
    .await
}

async fn objects_conflict_page_and_are_watched(kube: &Kube) -> Result<()> {
    let first = kube.expect("POST", CONFIG_MAPS, &config_map("first", "1")).await?;
    let mut changes = kube.watch(CONFIG_MAPS, &first["metadata"]["resourceVersion"]).await?;
    let (path, mut update) = (format!("{CONFIG_MAPS}/first"), first.clone());
    for (value, status) in [("2", 200), ("lost", 409)] {
        update["data"]["value"] = value.into();
        assert_eq!(kube.call("PUT", &path, &update).await?.0, status);
    }
    assert_eq!(kube.call("POST", CONFIG_MAPS, &config_map("first", "again")).await?.0, 409);
    assert_eq!(kube.get(&path).await?["data"]["value"], "2");
    kube.expect("DELETE", &path, &Value::Null).await?;
    assert_eq!([changes.next().await?, changes.next().await?], ["MODIFIED first", "DELETED first"]);

    let names: Vec<_> = (0..25).map(|n| format!("page-{n:02}")).collect();
    for name in &names {
        kube.expect("POST", CONFIG_MAPS, &config_map(name, "")).await?;
    }
    let (mut listed, mut token) = (Vec::new(), String::new());
    for remaining in [json!(15), json!(5), Value::Null] {
        let page = kube.get(&format!("{CONFIG_MAPS}?limit=10&continue={token}")).await?;
        assert_eq!(page["metadata"]["remainingItemCount"], remaining);
        listed.extend(
            page["items"]
                .as_array()
                .context("no items")?
                .iter()
                .map(|item| item["metadata"]["name"].clone()),
        );
        token = page["metadata"]["continue"].as_str().unwrap_or_default().into();
        // Later pages are of the first one's revision.
        kube.expect(
            "DELETE",
            &format!("{CONFIG_MAPS}/{}", names[listed.len() - 1 + token.len().min(1)]),
            &Value::Null,
        )
        .await?;
    }
    assert_eq!(listed, names);
    Ok(())
}

#[tokio::test]
#[ignore = "needs Kubernetes, from .ci/programs"]
async fn a_control_plane_runs_on_a_secured_cluster_and_outlives_its_leader() -> Result<()> {
    let mut cluster = Cluster::of(3).etcd_clients(&["kube-apiserver"]).start().await;
    let (db, certs) = (cluster.client().await, cluster.dir().join("certs"));
    db.create_token(
        "kube-apiserver",
        Rights { read: vec!["".into()], write: vec!["".into()], ..Rights::default() },
    )
    .await?;
    let files = [
        ("cafile", "ca.crt"),
        ("certfile", "client-kube-apiserver.crt"),
        ("keyfile", "client-kube-apiserver.key"),
    ];
    let mut flags = vec![
        etcd_servers("https", &cluster.etcd_endpoints()),
        UNCACHED.into(),
        "--event-ttl=3s".into(),
    ];
    flags.extend(files.map(|(flag, file)| format!("--etcd-{flag}={}", certs.join(file).display())));
    let mut plane = ControlPlane::new()?;
    plane.start_api_server(&flags).await?;
    plane.start_controller_manager()?;
    let kube = plane.client()?;

    create(&kube, DEPLOYMENTS, &deployment(3)).await;
    objects_conflict_page_and_are_watched(&kube).await?;
    wait_for_items(&kube, PODS, 3).await;

    let brief = kube.expect("POST", EVENTS, &event("brief")).await?;
    let mut changes = kube.watch(EVENTS, &brief["metadata"]["resourceVersion"]).await?;
    while changes.next().await? != "DELETED brief" {}

    // A watcher misses nothing through the loss of the leader, and the controllers go on.
    let version = kube.get(CONFIG_MAPS).await?["metadata"]["resourceVersion"].take();
    let mut changes = kube.watch(CONFIG_MAPS, &version).await?;
    let leader = cluster.leader().await;
    cluster[leader].kill();
    create(&kube, CONFIG_MAPS, &config_map("after", "")).await;
    let change = match changes.next().await {
        // The API server asks for its watch to end on a node with no leader. Its clients resume from their version.
        Err(error) if error.to_string().contains("etcdserver: no leader") => {
            kube.watch(CONFIG_MAPS, &version).await?.next().await
        }
        change => change,
    };
    assert_eq!(change?, "ADDED after");
    wait_for("a new scale", async || {
        kube.expect("PUT", &format!("{DEPLOYMENTS}/web"), &deployment(5)).await
    })
    .await;
    wait_for_items(&kube, PODS, 5).await;
    cluster.start_all().await;
    kube.expect("DELETE", &format!("{DEPLOYMENTS}/web"), &Value::Null).await?;
    wait_for_items(&kube, PODS, 0).await;

    // At its start, the API server lists all Secrets in one range.
    let value = "s".repeat(1_000_000);
    for n in 0..70 {
        create(&kube, SECRETS, &json!({ "metadata": { "name": format!("large-{n}") }, "stringData": { "value": value } })).await;
    }
    plane.start_api_server(&flags).await?;
    let cached = format!("{SECRETS}?resourceVersion=0&fieldSelector=metadata.name=large-69");
    wait_for_items(&kube, &cached, 1).await;
    assert_eq!(db.count(KeyRange::prefix("/registry/secrets/")).await?, 70);
    cluster.verify().await
}

/// The resource version and uid of each ConfigMap, by its name.
type Objects = BTreeMap<String, [Value; 2]>;

fn identity(object: &Value) -> (String, [Value; 2]) {
    let metadata = &object["metadata"];
    let name = metadata["name"].as_str().unwrap_or_default();
    (name.into(), [metadata["resourceVersion"].clone(), metadata["uid"].clone()])
}

/// Creates objects whenever the API server is up, and notes those that it acknowledges.
async fn keep_creating(kube: Kube, created: Arc<Mutex<Objects>>) {
    for n in 0.. {
        if let Ok((201, object)) =
            kube.call("POST", CONFIG_MAPS, &config_map(&format!("live-{n:06}"), "")).await
        {
            created.lock().extend([identity(&object)]);
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

#[tokio::test]
#[ignore = "needs etcd 3.5 and Kubernetes, from .ci/programs"]
async fn a_live_api_server_moves_from_etcd_to_neap_and_back() -> Result<()> {
    let (etcd, cluster) = (Etcd::start(&program("etcd"), 1).await?, Cluster::of(3).start().await);
    let on = |endpoints: Vec<String>| [etcd_servers("http", &endpoints), UNCACHED.into()];
    let mut plane = ControlPlane::new()?;
    plane.start_api_server(&on(etcd.endpoints())).await?;
    let (kube, created) = (plane.client()?, Arc::<Mutex<Objects>>::default());
    let writer = tokio::spawn(keep_creating(kube.clone(), created.clone()));
    let wait_for_more = async || {
        let goal = created.lock().len() + 20;
        wait_for("more objects", async || {
            (created.lock().len() >= goal).then_some(()).context("too few")
        })
        .await;
    };
    let stored = async || {
        anyhow::Ok(kube.items(CONFIG_MAPS).await?.iter().map(identity).collect::<Objects>())
    };
    wait_for_more().await;
    kube.expect("POST", EVENTS, &event("leased")).await?;
    let old = kube.expect("POST", CONFIG_MAPS, &config_map("old", "1")).await?;
    wait_for_more().await;

    let import = Following::start(&cluster, &etcd.endpoints()).await?;
    wait_for_more().await;
    plane.kill_api_server();
    import.finish().await?;
    drop(etcd);
    plane.start_api_server(&on(cluster.etcd_endpoints())).await?;
    wait_for_more().await;

    let acknowledged = created.lock().clone();
    let found = stored().await?;
    assert!(
        acknowledged.iter().all(|(name, identity)| found.get(name) == Some(identity)),
        "{acknowledged:?}\n{found:?}"
    );
    // The watch gets what etcd took after that version, and goes on with what Neap has taken.
    let version = |value: &Value| value.as_str().and_then(|text| text.parse::<u64>().ok());
    let since = &old["metadata"]["resourceVersion"];
    let mut changes = kube.watch(CONFIG_MAPS, since).await?;
    for (name, _) in found.iter().filter(|(_, [own, _])| version(own) > version(since)) {
        assert_eq!(changes.next().await?, format!("ADDED {name}"));
    }
    let mut update = old.clone();
    update["data"]["value"] = "2".into();
    kube.expect("PUT", &format!("{CONFIG_MAPS}/old"), &update).await?;

    plane.kill_api_server();
    let db = cluster.client().await;
    let newest = db.revision().await?;
    let etcd = Etcd::above_revision(newest).await?;
    cluster.cli(&["export", "--to-etcd", &etcd.endpoints()[0]]).await.success();
    drop(cluster);
    plane.start_api_server(&on(etcd.endpoints())).await?;
    wait_for_more().await;
    writer.abort();
    let acknowledged = created.lock().clone();
    let found = stored().await?;
    for (name, [_, uid]) in &acknowledged {
        assert!(
            found.get(name).is_some_and(|[own, same]| same == uid && version(own) > Some(newest)),
            "{name}"
        );
    }
    let leased = etcd.ctl(&["get", "/registry/events/default/leased", "-w", "json"]).await;
    assert!(
        serde_json::from_str::<Value>(leased.success())?["kvs"][0]["lease"].is_u64(),
        "the event would stay for ever"
    );
    Ok(())
}
