# From the repository's root: docker build -f deploy/Dockerfile -t packwatch:0.1.0 .
FROM python:3.11.13-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml requirements.txt README.md LICENSE ./
COPY services services
RUN python -m venv /opt/packwatch \
    && /opt/packwatch/bin/pip install --no-cache-dir --constraint requirements.txt .

FROM python:3.11.13-slim-bookworm
# The embedded store's server. Debian keeps only its newest build, so a pin would soon not resolve.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends redis-server \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --create-home --home-dir /var/lib/packwatch packwatch
COPY --from=build /opt/packwatch /opt/packwatch
# The arrays are small, so more BLAS threads only burn the container's CPU quota.
ENV PATH="/opt/packwatch/bin:$PATH" \
    OPENBLAS_NUM_THREADS=1 \
    PACKWATCH_DEFAULT_DATA_DIR=/var/lib/packwatch/data \
    PYTHONUNBUFFERED=1
VOLUME /var/lib/packwatch
USER 10001:10001
WORKDIR /var/lib/packwatch
EXPOSE 8080
ENTRYPOINT ["packwatch"]
CMD ["serve"]
