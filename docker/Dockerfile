# From the repository's root: docker build -f docker/Dockerfile -t nextshot .

# Any Debian with the Python that constraints.txt was resolved for, and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# Set both to build from a folder of wheels, with no network.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
ENV PATH=/opt/nextshot/bin:$PATH
WORKDIR /source

# The dependencies have a layer of their own, which a change to the source leaves cached.
COPY docker/constraints.txt ./
RUN python3 -m venv /opt/nextshot \
    && pip install --no-cache-dir --no-deps --only-binary :all: --requirement constraints.txt

# With --no-deps nothing unpinned gets in, and `pip check` names a dependency that has no pin.
COPY . ./
RUN pip install --no-cache-dir --no-deps . \
    && pip check \
    && pip uninstall --yes pip setuptools \
    && install -m 644 docker/healthcheck.py /opt/nextshot/

FROM ${BASE}
RUN groupadd --gid 10001 nextshot \
    && useradd --no-log-init --uid 10001 --gid nextshot --home-dir /tmp nextshot \
    && install -d -o nextshot -g nextshot /var/lib/nextshot
COPY --from=build /opt/nextshot /opt/nextshot

# A published port cannot reach the container's own loopback.
ENV PATH=/opt/nextshot/bin:$PATH \
    NEXTSHOT_HTTP_LISTEN=0.0.0.0:9464 \
    NEXTSHOT_STORAGE_DIR=/var/lib/nextshot
USER 10001:10001
WORKDIR /etc/nextshot
VOLUME /var/lib/nextshot
EXPOSE 9464

# The start period leaves time to rebuild a belief from its journal.
HEALTHCHECK --interval=10s --timeout=10s --start-period=5m \
    CMD ["python3", "/opt/nextshot/healthcheck.py"]
ENTRYPOINT ["nextshot"]
CMD ["run", "lab.toml"]
