# nixfleet's server and command line. packaging/compose runs it on a cluster.
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bins

FROM nats:2.14-alpine AS nats

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates git openssh-client \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /var/lib/nixfleet nixfleet \
    && install -d -o nixfleet -g nixfleet /var/lib/nixfleet /var/lib/nixfleet-accounts
COPY --from=nats /usr/local/bin/nats-server /usr/local/bin/
COPY --from=build /source/target/release/nixfleet /source/target/release/nixfleet-agent /usr/local/bin/
USER 10001:10001
WORKDIR /var/lib/nixfleet
ENTRYPOINT ["nixfleet"]
CMD ["--help"]
