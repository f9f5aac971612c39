# Three Neap nodes on one machine. In this directory: `docker compose up`.
# docs/deployment.md lists the variables. docker-compose.secure.yml adds TLS and access tokens.

x-node: &node
  # Each service gets its own tag, since parallel builds of one tag can collide. They share layers.
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args:
      BUILDER_IMAGE: ${NEAP_BUILDER_IMAGE:-rust:1.95-slim-bookworm}
      RUNTIME_IMAGE: ${NEAP_RUNTIME_IMAGE:-debian:bookworm-slim}
      CARGO_FLAGS: ${NEAP_CARGO_FLAGS:---release}
  restart: unless-stopped
  # Passes while this node can reach a leader that has a quorum.
  healthcheck:
    test: ["CMD", "neap", "status", "--timeout", "4s"]
    interval: 5s
    timeout: 5s
    start_period: 30s
    retries: 3
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-cluster: &cluster
  NEAP_PEER_LISTEN: 0.0.0.0:7401
  NEAP_ETCD_LISTEN: 0.0.0.0:2379
  NEAP_PEERS: 1=n1:7401,2=n2:7401,3=n3:7401
  NEAP_HISTORY: ${NEAP_HISTORY:-10m}
  NEAP_ENGINE: ${NEAP_ENGINE:-sled}
  NEAP_INSECURE: "true"

# These nodes do not authenticate their callers, so client ports are published on loopback only, and
# peer ports not at all.
services:
  n1:
    <<: *node
    environment:
      <<: *cluster
      NEAP_ID: "1"
      NEAP_ADVERTISE: 127.0.0.1:${NEAP_PORT_1:-7400}
      NEAP_ETCD_ADVERTISE: 127.0.0.1:${NEAP_ETCD_PORT_1:-7479}
    ports: ["127.0.0.1:${NEAP_PORT_1:-7400}:7400", "127.0.0.1:${NEAP_ETCD_PORT_1:-7479}:2379"]
    volumes: ["n1:/data"]
  n2:
    <<: *node
    environment:
      <<: *cluster
      NEAP_ID: "2"
      NEAP_ADVERTISE: 127.0.0.1:${NEAP_PORT_2:-7402}
      NEAP_ETCD_ADVERTISE: 127.0.0.1:${NEAP_ETCD_PORT_2:-7480}
    ports: ["127.0.0.1:${NEAP_PORT_2:-7402}:7400", "127.0.0.1:${NEAP_ETCD_PORT_2:-7480}:2379"]
    volumes: ["n2:/data"]
  n3:
    <<: *node
    environment:
      <<: *cluster
      NEAP_ID: "3"
      NEAP_ADVERTISE: 127.0.0.1:${NEAP_PORT_3:-7404}
      NEAP_ETCD_ADVERTISE: 127.0.0.1:${NEAP_ETCD_PORT_3:-7481}
    ports: ["127.0.0.1:${NEAP_PORT_3:-7404}:7400", "127.0.0.1:${NEAP_ETCD_PORT_3:-7481}:2379"]
    volumes: ["n3:/data"]

  # With `docker compose --profile monitoring up`.
  prometheus:
    image: prom/prometheus:v2.53.0
    profiles: [monitoring]
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./monitoring/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
  grafana:
    image: grafana/grafana:11.1.0
    profiles: [monitoring]
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/neap.json
    ports: ["127.0.0.1:3000:3000"]
    volumes: ["./monitoring/grafana:/etc/grafana/provisioning:ro"]

volumes:
  prometheus:
  n1:
  n2:
  n3:
