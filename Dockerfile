# Both images are Debian 12, whose RocksDB is the release that grocksdb is made for.
ARG GO_IMAGE=golang:1.26-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${GO_IMAGE} AS build
COPY scripts /src/scripts
WORKDIR /src
RUN test "$(scripts/engine)" = rocksdb
COPY . .
RUN GOTOOLCHAIN=auto go build -tags rocksdb -trimpath -o /tideline ./cmd/tideline

FROM ${BASE_IMAGE}
RUN dpkg -s librocksdb7.8 ca-certificates >/dev/null 2>&1 || { \
		apt-get update && apt-get install -y --no-install-recommends librocksdb7.8 ca-certificates && rm -rf /var/lib/apt/lists/*; }
RUN useradd --uid 8720 --user-group tideline && install -d -o tideline -g tideline /data /backups
COPY --from=build /tideline /usr/local/bin/tideline
USER 8720
# On this address it starts only with auth, or with --insecure.
ENV TIDELINE_DATA=/data TIDELINE_LISTEN=0.0.0.0:8720
VOLUME /data
EXPOSE 8720
HEALTHCHECK --interval=3s --start-period=10m CMD ["tideline", "status", "--ready"]
ENTRYPOINT ["tideline"]
CMD ["serve"]
