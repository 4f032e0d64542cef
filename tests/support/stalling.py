"""Stalls a call at one of its requests to a real node, and runs something else meanwhile."""

import itertools

import opensearchpy


def stalling(url, at, meanwhile):
    """An application's client whose request number `at`, counted from `arm()`, is sent only after `meanwhile()`."""

    class Transport(opensearchpy.Transport):
        numbers, stalled = None, False

        def perform_request(self, *arguments, **options):
            if Transport.numbers and next(Transport.numbers) == at:
                Transport.stalled = arguments[:2]
                meanwhile()
            return super().perform_request(*arguments, **options)

    engine = opensearchpy.OpenSearch(url, transport_class=Transport, timeout=60)
    engine.arm = lambda: setattr(Transport, "numbers", itertools.count())
    return engine
