# The one image of the operator and the proxies. It builds natively on amd64 and arm64.
# Debian 13 or later: the nft of Debian 12 crashes when it reads a set that a node's newer nft has written.
ARG NODE_IMAGE=docker.io/library/node:24-trixie-slim
ARG RUST_IMAGE=docker.io/library/rust:1-trixie
# A stage, or any image that holds the built package in /app.
ARG PACKAGE=package

FROM ${NODE_IMAGE} AS javascript
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY scripts scripts
COPY crds crds
COPY dataplane dataplane
COPY operator operator
RUN node scripts/build.js --no-addon && cp "$(command -v node)" /node

# Tuning runs the proxy on loopback. A base that cannot get LLVM's tools gives a slightly slower addon.
FROM ${RUST_IMAGE} AS addon
WORKDIR /app
COPY --from=javascript /node /usr/local/bin/node
COPY --from=javascript /app .
RUN if rustup component add llvm-tools; then node --import tsx scripts/tune.ts; \
    else echo 'The addon will not be tuned.' && node scripts/build.js; fi

FROM javascript AS package
RUN npm prune --omit=dev --ignore-scripts
COPY --from=addon /app/dist/dataplane/native/addon.node dist/dataplane/native/

FROM ${PACKAGE} AS built

FROM ${NODE_IMAGE}
RUN apt-get update \
 && apt-get install --yes --no-install-recommends iproute2 nftables \
 && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
 && ln -s /app/dist/dataplane/main.js /usr/local/bin/masque \
 && ln -s /app/dist/operator/main.js /usr/local/bin/masque-operator \
 && ln -s /app/dist/operator/kubectl/main.js /usr/local/bin/kubectl-masque
COPY --from=built /app/node_modules /app/node_modules
COPY --from=built /app/package.json /app/
COPY --from=built /app/dist /app/dist
LABEL org.opencontainers.image.title="masque-operator" \
      org.opencontainers.image.description="MASQUE proxies and their Kubernetes operator"
ENV NODE_ENV=production
WORKDIR /app
USER 65532:65532
ENTRYPOINT []
CMD ["masque-operator"]
