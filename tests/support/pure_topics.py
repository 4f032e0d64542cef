"""Documents whose topics share no word but one, so that a search of a few shards is whole, and no two scores tie."""

from tests.support.shop import BRANDS

TOPICS = 8
MAPPING = {
    "mappings": {
        "properties": {
            "text": {"type": "text"},
            "brand": {"type": "keyword"},
            "rank": {"type": "integer"},
            "parts": {"type": "nested", "properties": {"name": {"type": "keyword"}}},
        }
    }
}


def document(number, topic=None):
    topic, rank = number % TOPICS if topic is None else topic, number // TOPICS
    words = [f"topic{topic}", "common", *(f"t{topic}w{each % 9}" for each in range(rank % 35))]
    return {
        "id": f"d{number}",
        "text": " ".join(words),
        "brand": BRANDS[number % 3],
        "rank": number,
        "parts": [{"name": f"part{topic}"}],
    }


def documents(count=200):
    return list(map(document, range(count)))


def about(topic, **rest):
    return {"query": {"match": {"text": f"topic{topic}"}}, **rest}
