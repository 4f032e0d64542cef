"""A seeded corpus with planted topics, and logs whose queries each keep to one topic."""

import json
import random

TOPICS = 4
_WORDS = [[f"{'abcd'[topic]}word{number}" for number in range(25)] for topic in range(TOPICS)]


def planted_documents(count=240, prefix="d", seed=0):
    """Document i is about topic i % TOPICS."""
    draw = random.Random(seed)
    return [
        {"id": f"{prefix}{number}", "text": " ".join([*draw.choices(_WORDS[number % TOPICS], k=8), "common"])}
        for number in range(count)
    ]


def planted_log(documents, count, words=3):
    """Each query has a click on its source and an impression of the next document, which is off its topic.

    Logs with different numbers of `words` share no query.
    """
    draw, rows = random.Random(words), {}
    while len(rows) < count:
        at = draw.randrange(len(documents) - 1)
        rows[" ".join(draw.sample(documents[at]["text"].split()[:-1], words))] = at
    return [
        {"query": query, "doc_id": documents[at + offset]["id"], "action": action}
        for query, at in rows.items()
        for offset, action in enumerate(("click", "impression"))
    ]


def tied_titles(queries=600):
    """Titles of equal length, so that a query's tenth hit ties with dozens of others; and a log of queries alone."""
    draw = random.Random(0)

    def words(count):
        return " ".join(f"{part}{draw.randrange(40)}" for part in draw.sample(["brand", "colour", "kind"], count))

    return [{"id": str(at), "text": words(3)} for at in range(1600)], [{"query": words(2)} for _ in range(queries)]


def clicks(log):
    return [{"query": row["query"], "doc_id": row["doc_id"]} for row in log if row["action"] == "click"]


def write_lines(path, rows):
    path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    return path
