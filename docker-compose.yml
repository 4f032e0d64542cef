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

volumes:
  data:
