FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock build.rs ./
COPY proto proto
COPY src src
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/build/target \
    cargo build --release --locked \
    && install -D target/release/proxy-sidecar /image/usr/local/bin/proxy-sidecar

# The rest of the image: the libraries that the binary links, the CA roots, a user, and folders for it to write.
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
RUN ldd /image/usr/local/bin/proxy-sidecar | grep -o '/[^ ]*' | xargs cp --parents --dereference -t /image \
    && cp --parents /etc/ssl/certs/ca-certificates.crt /image \
    && echo 'sidecar:x:65532:65532::/var/lib/proxy-sidecar:/sbin/nologin' > /image/etc/passwd \
    && echo 'sidecar:x:65532:' > /image/etc/group \
    && echo 'hosts: files dns' > /image/etc/nsswitch.conf \
    && mkdir -p /writable/var/lib/proxy-sidecar /writable/run/proxy-sidecar /writable/tmp

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /writable /
COPY LICENSE /usr/share/doc/proxy-sidecar/LICENSE
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["proxy-sidecar"]
CMD ["--config", "/etc/proxy-sidecar/config.yaml"]
