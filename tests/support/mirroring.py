"""A source with its copy, and a mirror that the test drives."""

import contextlib

import mico_os
from mico_os.generations.connect import connect
from mico_os.generations.view import ViewCache
from mico_os.indexing.following.mirror import Mirror
from mico_os.indexing.sources.source_index import SourceIndex
from tests.support.shop import catalogue


@contextlib.contextmanager
def mirroring(url, name, stand_back=lambda: None):
    with contextlib.closing(connect(name, url)) as engine:
        views = ViewCache(engine, 0)
        copy = views.current().bundle.schema.copied["id"]
        mirror = Mirror(engine, views, SourceIndex(engine.cluster, name), copy, lambda: None, stand_back)
        with contextlib.closing(mirror):
            yield mirror


def copied(place, model, size=60, **settings):
    source = place.ordinary(catalogue(size), definition={"settings": {"refresh_interval": -1, **settings}}, shards=3)
    mico_os.index(source, from_index=source, model=model, **place.where)
    return source
