# `mico-os serve`. Give the indices as arguments, and the cluster as MICO_OS_URL.
FROM python:3.12-slim AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++
COPY pyproject.toml README.md LICENSE /source/
COPY mico_os /source/mico_os
COPY cli /source/cli
COPY index_templates /source/index_templates
RUN python -m venv /opt/mico-os && /opt/mico-os/bin/pip install --no-cache-dir "/source[serve]"

FROM python:3.12-slim
COPY --from=build /opt/mico-os /opt/mico-os
RUN useradd --create-home mico && install -d -o mico /cache
USER mico
ENV PATH="/opt/mico-os/bin:$PATH" MICO_OS_CACHE_DIR=/cache
VOLUME /cache
EXPOSE 9201
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9201/_mico/health')"]
# Inside a container it must listen on every interface. Where you publish the port decides who can reach it.
ENTRYPOINT ["mico-os", "serve", "--listen", "0.0.0.0:9201"]
