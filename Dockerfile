# Any Debian 12 base will do. scripts/check_image.sh passes one that it makes itself.
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS python
# Debian keeps only the newest version of a package, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgomp1 python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY LICENSE MANIFEST.in README.md pyproject.toml requirements.lock setup.py ./
COPY bids_app bids_app
COPY workflows workflows
COPY boldscout boldscout
# Behind a package mirror, pass its settings and certificate as these secrets. They enter no layer.
# The last line adds -I: Singularity mounts the home folder and passes PYTHONPATH on.
RUN --mount=type=secret,id=pip_conf,target=/etc/pip.conf \
    --mount=type=secret,id=pip_cert,target=/run/secrets/pip_cert \
    python3 -m venv /opt/boldscout \
    && /opt/boldscout/bin/pip install --no-cache-dir --constraint requirements.lock . \
    && /opt/boldscout/bin/pip uninstall --yes pip \
    && sed -i '1s/$/ -I/' /opt/boldscout/bin/boldscout /opt/boldscout/bin/boldscout-simulate

FROM python AS final
ARG VERSION=0.2.0
ARG REVISION=unknown
LABEL org.opencontainers.image.title="boldscout" \
      org.opencontainers.image.description="A BIDS App for exploratory Bayesian fMRI analysis" \
      org.opencontainers.image.licenses="BSD-3-Clause" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
COPY --from=build /opt/boldscout /opt/boldscout
RUN useradd --create-home --uid 1000 boldscout
ENV PATH="/opt/boldscout/bin:${PATH}" \
    LANG=C.UTF-8 \
    BOLDSCOUT_IMAGE="boldscout:${VERSION} (${REVISION})"
USER 1000
WORKDIR /tmp
ENTRYPOINT ["boldscout"]
CMD ["--help"]
