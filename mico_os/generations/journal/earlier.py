"""The journal of formats 1 and 2, which had one entry a batch, in the order of the engine's sequence numbers.

It is only read. Once the manifest has a later format, the releases that wrote it refuse to add to it.
"""

from collections.abc import Iterator

from mico_os.generations.journal.entry import VERSION_STRIDE, Entry, News
from mico_os.generations.protocol import Store

_FIRST_POSITION = 2  # the versions of these formats began this many strides up


def earlier_entries(store: Store, after: int = -1, generation: str | None = None) -> Iterator[Entry]:
    """Each as a closing that also has its opening's news. One that was never finished counts as carried."""
    for position, stored in store.earlier_entries(after, generation):
        news = News(stored.get("arrivals"), stored["dilutions"], stored.get("new_fields", ()), stored["words"])
        yield Entry(
            "close",
            stored["generation"],
            stored["id"],
            position,
            stored["time"],
            stored["version"] or (position + _FIRST_POSITION) * VERSION_STRIDE,
            carried=stored["carried"] or stored["pending"],
            news=news if stored["upserted"] else None,
            replaced=stored["upserted"],
            deleted=stored["deleted"],
        )


class EarlierJournal:
    """Follows one generation's entries."""

    def __init__(self, store: Store, generation: str) -> None:
        self._store, self._generation = store, generation
        self._seen: set[str] = set()
        self._position = -1

    def unseen(self) -> Iterator[Entry]:
        count = self._store.count_earlier_entries(self._generation)
        # Concurrent entries can turn visible out of order. The count shows it, and then all are read again.
        for after in (self._position, -1):
            for entry in earlier_entries(self._store, after, self._generation) if len(self._seen) < count else ():
                self._position = entry.position
                if entry.id not in self._seen:
                    self._seen.add(entry.id)
                    yield entry
