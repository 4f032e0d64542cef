"""Random analyzers, documents and query trees, all from one seed."""

import random

from tests.support.shop import TOPICS

COMMON = "the of and with red Red steel large set sets café cafe wi-fi PowerShot 18v 7 true new york".split()  # noqa: SIM905
TEXT_FIELDS = ["title", "title.other", "body", "all", "rare"]
FILTERS = {
    "stop": {"type": "stop", "stopwords": "_english_"},
    "stem": {"type": "stemmer", "language": "english"},
    "pairs": {"type": "shingle", "token_separator": ""},
    "only_pairs": {"type": "shingle", "output_unigrams": False, "output_unigrams_if_no_shingles": True},
    "edges": {"type": "edge_ngram", "min_gram": 2, "max_gram": 5},
    "same": {"type": "synonym", "synonyms": ["drill, borer, saw", "violin => fiddle, cello"]},
    "graph": {"type": "synonym_graph", "synonyms": ["ny, new york", "kettle, steel teapot", "hose, rake"]},
    "parts": {"type": "word_delimiter_graph", "catenate_words": True},
    "folded": {"type": "asciifolding", "preserve_original": True},
}
# Each is a tokenizer and filters. The last two make graphs, which only a search can read.
CHAINS = [
    ("standard", ["lowercase", "stop", "stem"]),
    ("standard", ["lowercase", "keyword_repeat", "stem", "remove_duplicates"]),
    ("standard", ["lowercase", "keyword_repeat", "stem"]),
    ("standard", ["lowercase", "asciifolding", "pairs", "stem"]),
    ("standard", ["lowercase", "only_pairs"]),
    ("standard", ["lowercase", "edges"]),
    ("standard", ["lowercase", "same", "stem"]),
    ("whitespace", ["folded"]),
    ("standard", ["lowercase", "graph"]),
    ("whitespace", ["parts", "lowercase"]),
]
FOR_DOCUMENTS = ["standard", "english", "simple", *(f"own{number}" for number in range(len(CHAINS) - 2))]
FOR_SEARCHES = [*FOR_DOCUMENTS, *(f"own{number}" for number in range(len(CHAINS))[-2:])]


class Draw(random.Random):
    def maybe(self, chance, **options):
        return options if self.random() < chance else {}

    def definition(self):
        def text():
            mapping = {"type": "text", "analyzer": self.choice(FOR_DOCUMENTS)}
            mapping |= self.maybe(0.35, search_analyzer=self.choice(FOR_SEARCHES))
            return (
                mapping | self.maybe(0.2, similarity=self.choice(["gentle", "boolean"])) | self.maybe(0.1, norms=False)
            )

        analyzers = {f"own{at}": {"tokenizer": first, "filter": rest} for at, (first, rest) in enumerate(CHAINS)}
        if self.random() < 0.3:
            analyzers["default"] = self.choice(list(analyzers.values())[:3]) | {"char_filter": ["html_strip"]}
        analysis = {"filter": FILTERS, "analyzer": analyzers, "normalizer": {"lower": {"filter": ["lowercase"]}}}
        properties = {
            "id": {"type": "keyword"},
            "title": text() | {"copy_to": "all", "fields": {"other": text(), "raw": {"type": "keyword"}}},
            "body": text() | {"copy_to": "all"},
            "all": text(),
            "rare": {"type": "text"},
            "brand": {"type": "keyword", "copy_to": "all"} | self.maybe(0.5, normalizer="lower"),
            "tags": {"type": "keyword"},
            "day": {"type": "date"},
            "kept": {"type": self.choice(["text", "keyword"]), "index": False},
            "price": {"type": self.choice(["long", "double", "float"])},
            "live": {"type": "boolean"},
            "notes": {"type": "nested", "properties": {"text": text(), "by": {"type": "keyword"}}},
        }
        similarity = {"gentle": {"type": "BM25", "k1": 0.9, "b": 0.4}}
        return {"settings": {"analysis": analysis, "similarity": similarity}, "mappings": {"properties": properties}}

    def words(self, topic, count):
        pools = [TOPICS[topic].split(), COMMON, self.choice(list(TOPICS.values())).split()]
        return " ".join(self.choice(pool) for pool in self.choices(pools, [10, 6, 1], k=count))

    def document(self, number):
        topic = list(TOPICS)[number % len(TOPICS)]
        document = {"id": f"d{number}", "title": self.words(topic, self.randint(1, 4)), "price": self.randint(1, 40)}
        document["body"] = [self.words(topic, self.randint(0, 3 + 4 * (number % 4))) for _ in range(self.randint(1, 2))]
        document |= {"brand": self.choice(["Acme", "bolt", "Steel", topic]), "live": self.random() < 0.8}
        notes = [{"text": self.words(topic, 3), "by": self.choice(["ann", topic])} for _ in range(self.randint(1, 2))]
        document |= self.maybe(0.5, tags=self.words(topic, 2).split()) | self.maybe(0.4, notes=notes)
        document |= self.maybe(0.3, day=f"2024-01-{self.randint(10, 12)}", kept=self.words(topic, 1))
        return document | self.maybe(0.05, rare=self.words(topic, 2))

    def word(self):
        word = self.words(self.topic, 1)
        at, way = self.randrange(len(word)), self.random()
        typos = [
            word[:at] + word[at + 1 :],
            word[:at] + "e" + word[at:],
            word[:at] + word[at : at + 2][::-1] + word[at + 2 :],
        ]
        if way < 0.15:
            return self.choice([*typos, word[: at + 1]]) or word
        return (
            self.choice(["ny", "borer", "new york", "Acme", "drills", "zeppelin", "2024-01-11"]) if way < 0.25 else word
        )

    def text(self):
        return " ".join(self.word() for _ in range(self.choice([1, 1, 2, 2, 3, 5]))) + " " * (self.random() < 0.1)

    def fields(self):
        names = self.sample([*TEXT_FIELDS, "brand", "tags", "title*", "*.other", "absent"], self.randint(1, 3))
        return [name + self.choice(["", "", "^2", "^0.5"]) for name in names]

    def counting(self, operator="operator"):
        least = self.choice([1, 2, "-1", "60%", "-25%", "2<-1 4<50%"])
        return self.maybe(0.3, **{operator: "and"}) | self.maybe(0.25, minimum_should_match=least)

    def fuzzy(self):
        self.expands = True
        options = self.maybe(0.3, prefix_length=self.randint(0, 2)) | self.maybe(0.4, max_expansions=self.randint(1, 4))
        return {"fuzziness": self.choice([0, 1, 2, "AUTO", "auto:2,5"])} | options

    def atom(self, simple, depth):
        field = "" if simple else self.choice(["", "", "", "title:", "body:", "tags:", "title\\*:"])
        way, word = self.random(), self.word().replace("-", self.choice(["\\-", "-"]))
        if way < 0.12 and depth < 2:
            written = f"({self.expression(simple, depth + 1)})"
        elif way < 0.3:
            written = f'"{self.text()}"' + self.choice(["", "", "~2 "])
        else:
            written = word + (ending := self.choice([""] * 8 + ["*", "~1", "~"]))
            self.expands |= "~" in ending
        sign = self.choice([""] * 8 + ["-", "+", "-" if simple else "NOT "])
        return sign + field + written + ("" if simple else self.choice([""] * 6 + ["^2"]))

    def expression(self, simple, depth=0):
        joints = [" ", " ", " ", " + ", " | "] if simple else [" ", " ", " ", " AND ", " OR ", " && "]
        atoms = [self.atom(simple, depth) for _ in range(self.randint(1, 4))]
        return atoms[0] + "".join(self.choice(joints) + atom for atom in atoms[1:])

    def leaf(self, field=None):
        kind = self.choice(
            ["match"] * 3 + ["match_phrase", "match_phrase_prefix", "match_bool_prefix", "term", "fuzzy"]
        )
        kind = kind if field or self.random() < 0.4 else self.choice(["multi_match"] * 4 + ["string"] * 3 + ["value"])
        spec = (
            {"query": self.text()} | self.maybe(0.15, analyzer=self.choice(FOR_SEARCHES)) | self.maybe(0.2, boost=2.5)
        )
        name = field or self.choice(TEXT_FIELDS)
        if kind == "string":
            simple = self.random() < 0.5
            spec |= {"query": self.expression(simple)} | self.counting("default_operator")
            spec |= self.maybe(0.8, fields=self.fields()) | self.maybe(0.1, analyze_wildcard=True)
            if not simple:
                spec |= self.maybe(0.3, type=self.choice(["most_fields", "cross_fields"])) | self.maybe(
                    0.2, tie_breaker=0.4
                )
            return {"simple_query_string" if simple else "query_string": spec}
        if kind == "multi_match":
            style = self.choice(
                ["best_fields", "most_fields", "cross_fields", "phrase", "phrase_prefix", "bool_prefix"]
            )
            spec |= (
                {"type": style}
                | self.counting()
                | self.maybe(0.8, fields=self.fields())
                | self.maybe(0.3, tie_breaker=0.3)
            )
            self.expands |= style == "phrase_prefix"
            is_fuzzy = style in ("best_fields", "most_fields", "bool_prefix") and self.random() < 0.4
            return {kind: spec | (self.fuzzy() if is_fuzzy else {}) | self.maybe(0.1, zero_terms_query="all")}
        if kind == "value":
            clause = self.choice(
                [
                    {"term": {"brand": self.choice(["Acme", "acme", self.topic])}},
                    {"match": {"tags": self.word()}},
                    {"term": {"live": {"value": self.random() < 0.5, "boost": 3}}},
                    {"term": {"price": self.randint(1, 45)}},
                    {"terms": {"tags": self.text().split()}},
                    {"range": {"price": {"lt": self.randint(1, 40)}}},
                    {"ids": {"values": [f"d{self.randrange(130)}"], "boost": 9}},
                    {"prefix": {"title": self.word()[:3]}},
                    {"exists": {"field": "rare"}},
                    {"more_like_this": {"fields": ["title", "body"], "like": self.text(), "min_term_freq": 1}},
                ]
            )
            self.expands |= "more_like_this" in clause
            return clause
        self.expands |= kind == "match_phrase_prefix"
        if kind in ("term", "fuzzy"):
            return {kind: {name: {"value": self.word()} | (self.fuzzy() if kind == "fuzzy" else {})}}
        if "phrase" in kind:
            spec |= self.maybe(0.4, slop=2) | (self.maybe(0.5, max_expansions=2) if "prefix" in kind else {})
        else:
            spec |= self.counting() | (self.fuzzy() if self.random() < 0.35 else {})
        return {kind: {name: spec}}

    def tree(self, depth=0):
        def some(most):
            return [self.tree(depth + 1) for _ in range(self.randint(0, most))]

        way = self.random() if depth < 2 else 1
        if way < 0.2:
            parts = (
                {"must": some(1), "should": some(3)}
                | self.maybe(0.3, filter=some(1))
                | self.maybe(0.3, must_not=some(1))
            )
            return {"bool": parts | self.maybe(0.2, minimum_should_match=self.randint(1, 2)) | self.maybe(0.2, boost=2)}
        if way < 0.25:
            return {"dis_max": {"queries": [self.leaf(), *some(2)], "tie_breaker": self.choice([0, 0.7])}}
        if way < 0.29:
            functions = [{"filter": self.leaf(), "weight": 2}, {"field_value_factor": {"field": "price"}}]
            return {"function_score": {"query": self.tree(depth + 1), "functions": functions}}
        if way < 0.31:
            return {"boosting": {"positive": self.tree(depth + 1), "negative": self.leaf(), "negative_boost": 0.5}}
        if way < 0.33:
            return {"constant_score": {"filter": self.tree(depth + 1), "boost": 2}}
        if way < 0.35:
            spec, name = {"query": self.text()}, self.choice(TEXT_FIELDS)
            pair = [{"match": {name: spec | self.maybe(0.3, boost=2)}}, {"match": {name: spec | self.fuzzy()}}]
            return {"bool": {"should": self.sample(pair, 2)}}
        if way < 0.4:
            inner = {"bool": {"must": self.leaf("notes.text"), "should": {"term": {"notes.by": "ann"}}}}
            return {"nested": {"path": "notes", "query": inner, "score_mode": self.choice(["avg", "max", "sum"])}}
        return self.leaf()

    def query(self):
        """`expands` then says whether a clause of it stands for terms that the engine chooses."""
        self.topic, self.expands = self.choice(list(TOPICS)), False
        return self.tree()
