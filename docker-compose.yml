# One OpenSearch node for trying mico-os. It has no security, so it listens on loopback only.
services:
  opensearch:
    image: opensearchproject/opensearch:3.9.0
    environment:
      discovery.type: single-node
      DISABLE_INSTALL_DEMO_CONFIG: "true"
      DISABLE_SECURITY_PLUGIN: "true"
      OPENSEARCH_JAVA_OPTS: -Xms2g -Xmx2g
    ports:
      - "127.0.0.1:9200:9200"
    ulimits:
      nofile: 65536
    healthcheck:
      test: curl -fs localhost:9200/_cluster/health
      interval: 5s
      retries: 30
    volumes:
      - data:/usr/share/opensearch/data

  # INDEX=products docker compose --profile serve up, and give the application http://127.0.0.1:9201.
  mico-os:
    profiles: [serve]
    build: .
    command: ["${INDEX:-products}"]
    environment:
      MICO_OS_URL: http://opensearch:9200
    ports:
      - "127.0.0.1:9201:9201"
    depends_on:
      opensearch:
        condition: service_healthy
    stop_grace_period: 30s
    volumes:
      - cache:/cache

volumes:
  cache:
  data:
