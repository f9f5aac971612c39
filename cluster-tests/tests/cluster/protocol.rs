//! What stock gRPC tools rely on: health, reflection, and errors in the standard envelope.

use anyhow::{Context, Result, bail, ensure};
use neap_cluster_tests::{
    Cluster, Node,
    stub::{batch, put},
    wait_for,
};
use neap_proto::v1;
use prost::Message;
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

async fn wait_for_health(node: &Node, service: &str, expected: ServingStatus) {
    wait_for(&format!("`{service}` to be {expected:?}"), async || {
        let request = HealthCheckRequest { service: service.into() };
        let found = HealthClient::new(node.channel()).check(request).await?.into_inner().status();
        ensure!(found == expected, "it is {found:?}");
        Ok(())
    })
    .await
}

async fn reflect(node: &Node, question: MessageRequest) -> Result<MessageResponse> {
    let request = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
    let mut client = ServerReflectionClient::new(node.channel());
    let mut answers = client.server_reflection_info(futures::stream::iter([request])).await?;
    answers
        .get_mut()
        .message()
        .await?
        .and_then(|answer| answer.message_response)
        .context("no answer")
}

#[tokio::test]
async fn health_follows_the_quorum() {
    let mut cluster = Cluster::of(3).start().await;
    for node in cluster.nodes() {
        wait_for_health(node, "", ServingStatus::Serving).await;
        wait_for_health(node, "neap.v1.Kv", ServingStatus::Serving).await;
    }
    cluster[2].kill();
    cluster[3].kill();
    wait_for_health(&cluster[1], "neap.v1.Kv", ServingStatus::NotServing).await;
    cluster[2].start();
    wait_for_health(&cluster[1], "neap.v1.Kv", ServingStatus::Serving).await;
}

#[tokio::test]
async fn reflection_describes_the_public_api_and_no_more() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let answer = reflect(&cluster[1], MessageRequest::ListServices(String::new())).await?;
    let MessageResponse::ListServicesResponse(list) = answer else { bail!("{answer:?}") };
    let mut services: Vec<_> = list.service.iter().map(|service| service.name.as_str()).collect();
    services.retain(|name| !name.starts_with("grpc."));
    services.sort_unstable();
    assert_eq!(
        services,
        [
            "neap.v1.Admin",
            "neap.v1.BatchPipeline",
            "neap.v1.Feeds",
            "neap.v1.Kv",
            "neap.v1.Leases",
            "neap.v1.Pipeline"
        ]
    );

    for symbol in ["neap.v1.Kv", "neap.v1.Error"] {
        let answer =
            reflect(&cluster[1], MessageRequest::FileContainingSymbol(symbol.into())).await?;
        let MessageResponse::FileDescriptorResponse(files) = answer else { bail!("{answer:?}") };
        let file = prost_types::FileDescriptorProto::decode(&*files.file_descriptor_proto[0])?;
        assert_eq!(file.package(), "neap.v1");
    }
    Ok(())
}

/// Unpacks a status as a client in another language would, without Neap's own conversion.
fn detail(status: &tonic::Status) -> Result<v1::Error> {
    let envelope = tonic_types::Status::decode(status.details())?;
    assert_eq!((envelope.code, &*envelope.message), (status.code().into(), status.message()));
    let [detail] = &envelope.details[..] else { bail!("{envelope:?}") };
    assert_eq!(detail.type_url, "type.googleapis.com/neap.v1.Error");
    Ok(v1::Error::decode(&*detail.value)?)
}

#[tokio::test]
async fn errors_have_a_standard_code_and_typed_details_on_every_node() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let key = b"\x00\x1b[2J\xff";
    let snapshot = cluster[1].kv().now().await?.snapshot;
    let winner = cluster[1].kv().apply(batch([put(key, "winner")])).await?;

    for node in cluster.nodes() {
        let reads = Some(v1::ReadSet { snapshot, ..Default::default() });
        let loser = v1::WriteRequest { reads, ..batch([put(key, "loser")]) };
        let status = node.kv().apply(loser).await.unwrap_err();
        let error = detail(&status)?;
        assert_eq!((status.code(), error.kind()), (Code::Aborted, v1::ErrorKind::Conflict));
        assert_eq!((&*error.key, error.timestamp), (&key[..], winner.get()));
        assert!(!error.message.contains(char::is_control), "{:?}", error.message);

        let (key, at) = ("key".into(), Some(snapshot));
        let both = v1::GetRequest { key, at, stale: true, ..Default::default() };
        let status = node.kv().get(both).await.unwrap_err();
        assert_eq!(status.code(), Code::InvalidArgument);
        assert_eq!(detail(&status)?.kind(), v1::ErrorKind::Invalid);
    }
    Ok(())
}
