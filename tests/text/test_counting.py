import collections

from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os.generations.statistics import FieldStatistics
from mico_os.text import shard_frequencies
from mico_os.text.analyzer import analyzer_for
from mico_os.text.counting import Vocabulary
from mico_os.text.field_counter import FieldCounter

ENGLISH = analyzer_for("english")
PIECES = st.sampled_from(["dog", "Dogs", "the", " ", " ", "\n", "-", "'s", "3.5", "漢", "\u202f", "é", "\0"])
TEXTS = st.lists(st.lists(PIECES, max_size=12).map("".join), min_size=1, max_size=12)


def test_a_worked_example():
    words = ENGLISH.words("The O'Reilly's 3.5in drills, universities")
    assert [(word.text, word.term) for word in words] == [
        ("O'Reilly's", "o'reilli"),
        ("3.5in", "3.5in"),
        ("drills", "drill"),
        ("universities", "univers"),
    ]


def test_term_keys_never_change():
    # Stored models and statistics are sorted by them.
    assert ENGLISH.words("drills")[0].key == 8829449325494194731


@settings(derandomize=True, deadline=None)
@given(TEXTS)
def test_counting_in_batches_agrees_with_analysing_one_text(texts):
    vocabulary = Vocabulary(ENGLISH)
    counted = vocabulary.count(texts)
    for row, text in enumerate(texts):
        part = slice(*counted.starts[row : row + 2])
        found = dict(zip(vocabulary.keys(counted.terms[part]).tolist(), counted.counts[part].tolist(), strict=True))
        assert found == collections.Counter(word.key for word in ENGLISH.words(text))
        assert counted.lengths[row] == sum(found.values())


@settings(derandomize=True, deadline=None, max_examples=40)
@given(TEXTS)
def test_shard_frequencies_survive_saving(tmp_path_factory, texts):
    held = [collections.Counter(word.term for word in ENGLISH.words(text)) for text in texts]
    counters = [FieldCounter(len(held), spelled=each, most_entries=10**6) for each in (False, True)]
    for counter in counters:
        for shard, terms in enumerate(held):
            counter.add(shard, shard_frequencies.ShardTerms(terms, 1, terms.total()))
    folder = tmp_path_factory.mktemp("saved") / "statistics"
    index = shard_frequencies.save_fields(dict(zip("ab", (each.finish() for each in counters), strict=True)), folder)
    loaded = shard_frequencies.load_fields(index, folder)
    assert (loaded["a"].terms, loaded["b"].terms.starting_with("", 10**6)) == (None, sorted(set().union(*held)))
    for statistics in (FieldStatistics(each, FieldStatistics.uncached_stats_of) for each in loaded.values()):
        for term in set().union(*held):
            assert list(map(statistics.stats_of(term).frequency, range(len(held)))) == [each[term] for each in held]
