# From the repository's root: docker build -f deploy/Dockerfile -t covrx .
FROM python:3.11-slim

COPY pyproject.toml requirements.lock README.md LICENSE /src/
COPY receiver /src/receiver
COPY emulator /src/emulator
# A new named volume takes its owner from the image's folder.
RUN pip install --no-cache-dir -c /src/requirements.lock '/src[mqtt]' \
    && useradd --system covrx \
    && install -d -o covrx /run/covrx /var/cache/covrx /var/log/covrx \
    && mkdir /etc/covrx \
    && covrx init /etc/covrx/cell.toml

USER covrx
ENV NUMBA_CACHE_DIR=/var/cache/covrx
CMD ["covrx", "--help"]
