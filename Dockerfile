ARG BASE=debian:trixie-slim
FROM ${BASE}

# The compiler and Python's headers stay in the image: forms are compiled when first used.
WORKDIR /opt/fbcontrol
COPY scripts/install.sh scripts/
RUN python="$(bash scripts/install.sh --system)" \
    && "$python" -m venv /opt/venv \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
ENV PATH=/opt/venv/bin:$PATH

# Where a CA bundle is mounted during the build, if pip needs one. It is not kept.
ARG PIP_CERT
COPY . .
RUN pip install --no-cache-dir --constraint requirements.txt ".[dolfinx]" \
    && python scripts/fbcontrol_startup.py \
    && useradd --create-home --uid 1000 fbcontrol \
    && install -d -o fbcontrol -g fbcontrol /data

# Caches go under /tmp, so that the image also runs as any other user.
ENV OMP_NUM_THREADS=1 XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
USER fbcontrol
WORKDIR /data
CMD ["fbcontrol", "demo", "stefan"]
