"""A seeded, synthetic, topical corpus with a query log.

Words are made-up strings. Each of 2,000 topics favours 300 words of the 200,000, and topics share words. A document
of 20 to 50 words takes 45% from its topic, 10% from a second topic and 45% from the whole language by Zipf's law.
A query is 2 to 4 words of one document, with topical words three times as likely; the log links it to that document.
"""

from pathlib import Path

import numpy as np
import orjson

WORDS, TOPICS, WORDS_A_TOPIC = 200_000, 2000, 300
LOGGED_QUERIES, TEST_QUERIES = 50_000, 5000
_BLOCK = 10_000


def _zipf(size: int, offset: float) -> np.ndarray:
    weights = 1 / (np.arange(size) + offset)
    return weights / weights.sum()


def _spelling(number: int) -> str:
    syllables = []
    while number or len(syllables) < 2:
        number, digit = divmod(number, 60)
        syllables.append("bdfgkmnprtvz"[digit // 5] + "aeiou"[digit % 5])
    return "".join(syllables) + "x"  # which no stemmer strips


def write_corpus(folder: Path, documents: int, seed: int = 0) -> None:
    """Writes docs.jsonl, train.tsv and test.tsv."""
    rng = np.random.default_rng(seed)
    spellings = np.array([_spelling(number) for number in range(WORDS)], object)
    # The commonest words of a language are stop words, which an analyzer drops.
    language, within_topic, popularity = _zipf(WORDS, 30), _zipf(WORDS_A_TOPIC, 3), _zipf(TOPICS, 100)
    topic_words = rng.choice(WORDS, (TOPICS, WORDS_A_TOPIC), p=_zipf(WORDS, 3000))
    asked = np.bincount(
        rng.integers(documents, size=min(LOGGED_QUERIES, documents // 4) + TEST_QUERIES), minlength=documents
    )
    rows: dict[str, int] = {}
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "docs.jsonl").open("wb") as out:
        for start in range(0, documents, _BLOCK):
            shape = (min(_BLOCK, documents - start), 50)
            topics = rng.choice(TOPICS, (shape[0], 2), p=popularity)
            origin = rng.choice(3, shape, p=[0.45, 0.1, 0.45])
            topic = np.where(origin == 0, topics[:, :1], topics[:, 1:])
            topical = topic_words[topic, rng.choice(WORDS_A_TOPIC, shape, p=within_topic)]
            topical[origin == 2] = rng.choice(WORDS, np.count_nonzero(origin == 2), p=language)
            texts = spellings[topical]
            for row, length in enumerate(rng.integers(20, 51, shape[0])):
                words = texts[row, :length]
                out.write(orjson.dumps({"id": f"d{start + row}", "text": " ".join(words.tolist())}) + b"\n")
                for _ in range(asked[start + row]):
                    odds = np.where(origin[row, :length] == 0, 3.0, 1.0)
                    drawn = rng.choice(words, rng.integers(2, 5), replace=False, p=odds / odds.sum())
                    rows[" ".join(dict.fromkeys(drawn))] = start + row
    lines = rng.permutation([f"{query}\td{number}\n" for query, number in rows.items()])
    (folder / "test.tsv").write_text("query\tdoc_id\n" + "".join(lines[:TEST_QUERIES]))
    (folder / "train.tsv").write_text("query\tdoc_id\n" + "".join(lines[TEST_QUERIES:]))
