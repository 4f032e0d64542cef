import collections

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os.text.postings import held_by


@settings(derandomize=True, max_examples=200)
@given(st.lists(st.sets(st.integers(0, 12)), min_size=1, max_size=5), st.integers(1, 5))
def test_documents_in_enough_lists_are_those_that_sets_give(sets, at_least):
    at_least, times = min(at_least, len(sets)), collections.Counter(each for own in sets for each in own)
    found = held_by([np.array(sorted(each), np.uint32) for each in sets], at_least)
    assert found.tolist() == sorted(each for each, count in times.items() if count >= at_least)
