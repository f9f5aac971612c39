# The `neap` image. From the repository's root:
#
#   docker build -f deploy/Dockerfile -t neap .
#
# It uses no BuildKit feature, so that docker-compose 1.29 can build it.

# The builder needs Rust, a C compiler and a shell. The runtime needs only libgcc and a glibc at least
# as new as the builder's.
ARG BUILDER_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS build
ARG CARGO_FLAGS=--release
WORKDIR /src
COPY . .
RUN cargo build --locked --bin neap ${CARGO_FLAGS} \
    && mkdir -p /out/empty \
    && cp target/*/neap /out/neap

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/neap /usr/local/bin/neap
COPY --from=build /src/LICENSE /usr/share/doc/neap/LICENSE
# A new named volume takes its owner from the directory that it is mounted on.
COPY --from=build --chown=65532:65532 /out/empty /data
COPY --from=build --chown=65532:65532 /out/empty /certs
USER 65532:65532
ENV NEAP_DATA_DIR=/data NEAP_LISTEN=0.0.0.0:7400
VOLUME /data
EXPOSE 7400 7401 2379
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s --retries=3 \
    CMD ["neap", "status", "--timeout", "4s"]
ENTRYPOINT ["neap"]
CMD ["serve"]
