# lodocp with DOLFINx, MPI and JupyterLab. From the project's root:
#
#     docker build -f containers/Dockerfile -t lodocp .
ARG BASE_IMAGE=debian:13-slim
FROM ${BASE_IMAGE}

# FFCx compiles each new form, so the C compiler stays in the image.
# The user 1000 can write to most hosts' folders. A base image such as Ubuntu has that number already.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --non-unique --uid 1000 lodocp

ENV PATH=/opt/venv/bin:$PATH
COPY constraints.txt pyproject.toml README.md LICENSE /opt/source/
COPY containers/constraints.txt /opt/source/notebook-constraints.txt
COPY lodocp /opt/source/lodocp
# Behind a proxy with a certificate authority of its own: --secret id=pip_cert,src=FILE
RUN --mount=type=secret,id=pip_cert \
    if [ -s /run/secrets/pip_cert ]; then export PIP_CERT=/run/secrets/pip_cert; fi \
    && python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /opt/source/constraints.txt \
        --constraint /opt/source/notebook-constraints.txt "/opt/source[wheel,notebook]" \
    && rm -rf /opt/source

COPY --chmod=755 containers/lab /usr/local/bin/lab
COPY --chown=lodocp:lodocp demos /home/lodocp/demos
USER lodocp
WORKDIR /home/lodocp
# Compile the loops and the common forms now, not in every new container.
RUN mkdir output work && python demos/demo_heterogeneous.py --quick --output /tmp/first && rm -r /tmp/first

EXPOSE 8888
CMD ["mpirun", "-n", "2", "python", "demos/demo_heterogeneous.py"]
