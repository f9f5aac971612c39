//! Many watches on one stream: their ids, progress, fragments, and the loss of the leader.

use anyhow::Result;
use neap_client::Batch;
use neap_cluster_tests::{Cluster, wait_for};
use neap_etcd_proto::{
    PutRequest, WatchCancelRequest, WatchCreateRequest, WatchProgressRequest,
    kv_client::KvClient,
    watch_request::RequestUnion::{CancelRequest, CreateRequest, ProgressRequest},
};

use super::{Watches, revision, watch_of};

#[tokio::test]
async fn watches_on_one_stream_come_and_go_by_their_ids() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let mut stream = Watches::open(cluster[1].etcd(), watch_of("a", ""), false).await?;
    let now = revision(stream.next().await?.header);
    let chosen = WatchCreateRequest { watch_id: 1, ..watch_of("b", "") };
    let far_ahead = WatchCreateRequest { start_revision: now + (1 << 40), ..watch_of("a", "z") };
    for (request, id) in
        [(chosen.clone(), 1), (far_ahead, 2), (chosen, -1), (watch_of("b", "a"), -1)]
    {
        stream.send(CreateRequest(request));
        let created = stream.next().await?;
        assert_eq!((created.created, created.watch_id, created.canceled), (true, id, id == -1));
    }
    stream.send(CancelRequest(WatchCancelRequest { watch_id: 0 }));
    assert!(stream.next().await?.canceled);

    db.delete("b").await?;
    db.put("a", "").await?;
    db.put("b", "the only event").await?;
    let response = stream.next().await?;
    assert_eq!((response.watch_id, response.events.len()), (1, 1));
    assert_eq!(response.events[0].kv.as_ref().unwrap().value, "the only event");

    stream
        .send(CreateRequest(WatchCreateRequest { progress_notify: true, ..watch_of("quiet", "") }));
    let created = stream.next().await?;
    db.put("unwatched", "").await?;
    let notified = stream.next().await?;
    assert!(notified.watch_id == 3 && notified.events.is_empty());
    assert_eq!(revision(notified.header), revision(created.header) + 1);
    Ok(())
}

#[tokio::test]
async fn progress_is_behind_no_write_before_the_request_and_ahead_of_no_event() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = KvClient::new(cluster[1].etcd());
    let mut stream = Watches::open(cluster[1].etcd(), watch_of("busy", ""), false).await?;
    stream.send(CreateRequest(watch_of("quiet", "")));
    assert!(stream.next().await?.created && stream.next().await?.created);
    for _ in 0..50 {
        let mut written = Vec::new();
        for key in ["busy", "busy", "unwatched"] {
            written.push(revision(kv.put(PutRequest::new(key, "")).await?.get_ref().header));
        }
        stream.send(ProgressRequest(WatchProgressRequest {}));
        let mut seen = Vec::new();
        let progress = loop {
            match stream.next().await? {
                response if response.watch_id == -1 => break revision(response.header),
                response => seen.extend(
                    response.events.into_iter().filter_map(|event| Some(event.kv?.mod_revision)),
                ),
            }
        };
        assert!(
            seen == written[..2] && progress >= written[2],
            "{written:?}: {seen:?}, then {progress}"
        );
    }
    Ok(())
}

#[tokio::test]
async fn the_first_watch_of_a_new_cluster_has_a_revision_and_reports_progress() -> Result<()> {
    let mut cluster = Cluster::of(1).stopped();
    cluster[1].start();
    // The watch waits for the first leader, so it is served at the earliest moment.
    let (mut stream, created) = wait_for("the node to listen", async || {
        let mut stream = Watches::open(cluster[1].etcd(), watch_of("a", ""), false).await?;
        let created = revision(stream.next().await?.header);
        Ok((stream, created))
    })
    .await;
    stream.send(ProgressRequest(WatchProgressRequest {}));
    let progress = stream.next().await?;
    assert_eq!(progress.watch_id, -1);
    assert_eq!((created, revision(progress.header)), (1, 1));
    Ok(())
}

#[tokio::test]
async fn a_large_revision_comes_whole_unless_fragments_are_asked_for() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut streams = Vec::new();
    for fragment in [false, true] {
        let request = WatchCreateRequest { fragment, ..watch_of("k/", "k0") };
        let mut stream = Watches::open(cluster[1].etcd(), request, false).await?;
        stream.next().await?;
        streams.push((stream, fragment));
    }
    let batch =
        (0..60).fold(Batch::new(), |all, n| all.put(format!("k/{n:02}"), vec![0; 100 << 10]));
    cluster.client().await.write(batch).await?;
    for (mut stream, fragments) in streams {
        let mut parts = vec![stream.next().await?];
        while parts[parts.len() - 1].fragment {
            parts.push(stream.next().await?);
        }
        assert_eq!(parts.len() > 1, fragments);
        assert_eq!(parts.iter().map(|part| part.events.len()).sum::<usize>(), 60);
    }
    Ok(())
}

#[tokio::test]
async fn without_a_quorum_only_a_watch_that_requires_a_leader_ends() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let open =
        |requires_leader| Watches::open(cluster[1].etcd(), watch_of("key", ""), requires_leader);
    let (mut strict, mut patient) = (open(true).await?, open(false).await?);
    assert!(strict.next().await?.created && patient.next().await?.created);
    cluster[2].kill();
    cluster[3].kill();
    let ended: tonic::Status = strict.next().await.unwrap_err().downcast()?;
    assert_eq!(
        (ended.code(), ended.message()),
        (tonic::Code::Unavailable, "etcdserver: no leader")
    );

    cluster.start_all().await;
    cluster.client().await.put("key", "").await?;
    assert_eq!(patient.next().await?.events.len(), 1);
    Ok(())
}

#[tokio::test]
async fn nothing_comes_between_the_fragments_of_a_revision() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let request = WatchCreateRequest { fragment: true, ..watch_of("k/", "k0") };
    let mut stream = Watches::open(cluster[1].etcd(), request.clone(), false).await?;
    stream.send(CreateRequest(request));
    assert!(stream.next().await?.created && stream.next().await?.created);
    let batch =
        (0..60).fold(Batch::new(), |all, n| all.put(format!("k/{n:02}"), vec![0; 100 << 10]));
    cluster.client().await.write(batch).await?;
    for _ in 0..2 {
        let mut part = stream.next().await?;
        let id = part.watch_id;
        assert!(part.fragment);
        while part.fragment {
            part = stream.next().await?;
            assert_eq!(part.watch_id, id);
        }
    }
    Ok(())
}
