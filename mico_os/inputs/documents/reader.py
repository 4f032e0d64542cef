"""Reads a corpus from any source."""

import logging
from collections.abc import Iterator

from mico_os.errors import InputError
from mico_os.inputs import field_names
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Records
from mico_os.inputs.documents.collector import Collector
from mico_os.inputs.documents.corpus import Corpus
from mico_os.inputs.formats.file import File
from mico_os.inputs.formats.python_objects import read_objects
from mico_os.inputs.messages import plural
from mico_os.inputs.options import Layout, ReadOptions
from mico_os.inputs.sources import Inputs, Source, resolve
from mico_os.records import TextField

logger = logging.getLogger(__name__)

_PROGRESS_EVERY = 500_000


def _batches(inputs: Inputs, options: ReadOptions, like: Layout | None, bad: BadRows) -> Iterator[Records]:
    yield from read_objects(inputs.objects, inputs.name, bad)
    fields = [*map(TextField.parse, options.text_fields), *(like.text_fields if like else ())]
    asked = [options.id_field, like.id_field if like else None, options.vector_field, *(field.name for field in fields)]
    wanted = field_names.folded(field_names.ID, field_names.TEXT, asked, options.columns)
    keys = field_names.folded(field_names.ID, [name.partition(".")[0] for name in asked[:2] if name])
    for path in inputs.paths:
        file = File(path, options.docs_format, wanted, options)
        yield from file.batches(keys, bad, expect_many=not (like and like.changes))


def read_corpus(source: Source, options: ReadOptions | None = None, *, like: Layout | None = None) -> Corpus:
    """Read and check all documents, once, into a temporary file.

    `source` is a path, a folder, a glob, "-" for standard input, several of those, or an iterable of dictionaries or
    of (id, dictionary) pairs. `like` gives the fields of the model or index that the documents are for.
    """
    if isinstance(source, Corpus):
        return source
    options = options or ReadOptions()
    inputs = resolve(source, options, log=False)
    with BadRows(options) as bad:
        collector = Collector(options, like, bad)
        try:
            for batch in _batches(inputs, options, like, bad):
                before = collector.spool.count
                collector.add(batch)
                if collector.spool.count // _PROGRESS_EVERY > before // _PROGRESS_EVERY:
                    logger.info("read %s so far", plural(collector.spool.count, "row"))
            if not collector.spool.count:
                raise InputError(f"{inputs.name} holds no documents" + (" but bad ones" if bad.count else ""))
            corpus = collector.finish(inputs.name)
        except BaseException:
            collector.spool.close()
            raise
    ids = f"ids from {corpus.id_field}, " if corpus.id_field else ""
    text = f"text from {', '.join(map(str, corpus.text_fields))}" if corpus.text_fields else "no text"
    vectors = f", vectors from {corpus.vector_field.name}" if corpus.vector_field else ""
    logger.info(f"read {plural(len(corpus), 'document')}: {ids}{text}{vectors}")
    return corpus
