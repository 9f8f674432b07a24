# From the project's root: docker build --file deploy/docker/Dockerfile --tag spillway .
FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY . .
# Linked statically, so that the image needs nothing else. Naming the target keeps the flag away from build scripts.
RUN RUSTFLAGS="-C target-feature=+crt-static" cargo install --locked --path . --root /out --target "$(rustc --print host-tuple)"

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/spillway /spillway
USER 65532:65532
EXPOSE 8080 9180
ENTRYPOINT ["/spillway"]
CMD ["run", "--config", "/etc/spillway/spillway.toml", "--watch"]
