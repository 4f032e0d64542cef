"""Selective search for OpenSearch and Elasticsearch."""
