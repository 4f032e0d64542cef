"""Files and iterables, read into documents and links."""

from mico_os.inputs.corpus import Corpus
from mico_os.inputs.options import Layout, ReadOptions
from mico_os.inputs.reading import QueryLog, Source, as_id, read_corpus, read_documents, read_log, read_queries

__all__ = [
    "Corpus",
    "Layout",
    "QueryLog",
    "ReadOptions",
    "Source",
    "as_id",
    "read_corpus",
    "read_documents",
    "read_log",
    "read_queries",
]
