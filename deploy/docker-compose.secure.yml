# The same three nodes, with TLS and access tokens. In this directory:
#
#   docker compose -f docker-compose.secure.yml up
#
# docs/security.md says how to fetch the CA and the root token.

x-secured: &secured
  NEAP_INSECURE: "false"
  NEAP_TLS_CA: /certs/ca.crt
  NEAP_ROOT_TOKEN_FILE: /certs/root.token
  # For the health check, and for commands run in the container.
  NEAP_TOKEN_FILE: /certs/root.token

x-after-certs: &after-certs
  certs: { condition: service_completed_successfully }

services:
  # Makes the CA and the root token once, and renews the nodes' certificates at every `up`.
  certs:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        BUILDER_IMAGE: ${NEAP_BUILDER_IMAGE:-rust:1.95-slim-bookworm}
        RUNTIME_IMAGE: ${NEAP_RUNTIME_IMAGE:-debian:bookworm-slim}
        CARGO_FLAGS: ${NEAP_CARGO_FLAGS:---release}
    command: [cert, --dir, /certs, --ca-key, /data/ca.key, n1, n2, n3]
    healthcheck: { disable: true }
    network_mode: none
    volumes: ["certs:/certs", "ca-key:/data"]
  n1:
    extends: { file: docker-compose.yml, service: n1 }
    depends_on: *after-certs
    environment:
      <<: *secured
      NEAP_TLS_CERT: /certs/n1.crt
      NEAP_TLS_KEY: /certs/n1.key
    volumes: ["certs:/certs:ro"]
  n2:
    extends: { file: docker-compose.yml, service: n2 }
    depends_on: *after-certs
    environment:
      <<: *secured
      NEAP_TLS_CERT: /certs/n2.crt
      NEAP_TLS_KEY: /certs/n2.key
    volumes: ["certs:/certs:ro"]
  n3:
    extends: { file: docker-compose.yml, service: n3 }
    depends_on: *after-certs
    environment:
      <<: *secured
      NEAP_TLS_CERT: /certs/n3.crt
      NEAP_TLS_KEY: /certs/n3.key
    volumes: ["certs:/certs:ro"]

volumes:
  ca-key:
  certs:
  n1:
  n2:
  n3:
