"""Random whole requests for the documents of `random_searches`: filters, facets, sorts, highlights and URL parameters.

Some parts depend on a shard and some are malformed, since the proxy must then leave the request to the source.
"""

import base64
import json

from tests.support.random_searches import TEXT_FIELDS, Draw

ODD_VALUES = [None, "yes", -1, "", [], {}, 1.5, True]


class RequestDraw(Draw):
    def script(self):
        return self.choice(
            [
                {"source": "doc['price'].value * params.factor", "params": {"factor": 2}},
                {"source": "doc[params.field].value", "params": {"field": self.choice(["price", "_seq_no"])}},
                {"source": "doc['_index'].value.length() + doc['price'].value"},
            ]
        )

    def clause(self):
        """A query tree, at times inside or beside something unusual."""
        tree, way = self.tree(1), self.randrange(24)
        index = {"term": {"_index": self.choice([self.index, "other"])}}
        unusual = [
            {"wrapper": {"query": base64.b64encode(json.dumps(self.choice([tree, index])).encode()).decode()}},
            {"function_score": {"query": tree, "min_score": self.choice([0.55, 1.55, 3.55])}},
            {"script_score": {"query": tree, "script": self.script()}},
            {"bool": {"must": tree, "filter": index}},
            {"bool": {"should": [{"bool": {"must": self.leaf(), "_name": name}} for name in "ab"], "must": tree}},
            {"bool": {"should": [tree, {"bool": {"must": [self.leaf(), {"exists": {"field": "id", "_name": "c"}}]}}]}},
            {"nested": {"path": "notes", "query": self.leaf("notes.text"), "inner_hits": {"size": 5}}},
            {"query_string": {"query": f"{self.word()} {self.choice(['_index:other', '_seq_no:>50', '_doc'])}"}},
            {"range": {self.choice(["_seq_no", "price"]): {"gte": 20}}},
            {"wildcard": {"title": {"value": self.word()[:2] + "*"} | self.maybe(0.5, rewrite="top_terms_2")}},
            {"span_near": {"clauses": [{"span_term": {"rare": self.word()}}], "slop": 1}},
        ]
        return unusual[way] if way < len(unusual) else tree

    def facet(self, depth=0):
        values = {"field": self.choice(["brand", "tags", "title.raw", "price", "live", "id"])}
        limits = self.maybe(0.1, min_doc_count=self.choice([0, 2])) | self.maybe(0.05, shard_min_doc_count=3)
        order = self.maybe(0.3, order={self.choice(["_key", "_count"]): self.choice(["asc", "desc"])})
        metrics = [
            {self.choice(["min", "max", "avg", "stats", "percentiles"]): {"field": "price"}},
            {self.choice(["cardinality", "value_count"]): values},
            {"max": {"script": self.choice([self.script(), "_score"])}},
            {"top_hits": {"size": 2, "sort": ["id"], "_source": ["price"]} | self.maybe(0.2, version="true")},
        ]
        buckets = [
            *[{"terms": values | {"size": self.choice([1, 3, 10, 200])} | limits | order}] * 3,
            {"histogram": {"field": "price", "interval": 7}},
            {"date_histogram": {"field": "day", "calendar_interval": "day"}},
            {"range": {"field": "price", "ranges": [{"to": 10}, {"from": 10}]}},
            {"filter": self.clause()},
            {"filters": {"filters": {"one": self.leaf(), "other": self.leaf()}}},
            {"missing": {"field": "tags"}},
            {self.choice(["significant_terms", "rare_terms"]): {"field": "brand"}},
            *([] if depth else [{"global": {}}, {"composite": {"sources": [{"by": {"terms": values}}]}}]),
        ]
        if depth > 1 or self.random() < 0.3:
            return self.choice(metrics)
        return self.choice(buckets) | self.maybe(0.3, aggs={"inner": self.facet(depth + 1)})

    def sort(self):
        keys = [
            "_score",
            "_score",
            {"price": "desc"},
            "brand",
            {"day": {"missing": "_first"}},
            "address",
            {"tags": "desc"},
        ]
        keys += [{"_script": {"type": "number", "script": self.script()}}]
        return [*self.sample(keys, self.randint(0, 2)), "id"]

    def highlight(self):
        options = self.maybe(0.5, type=self.choice(["plain", "unified"])) | self.maybe(0.2, require_field_match=False)
        options |= self.maybe(0.5, fragment_size=20, number_of_fragments=self.randint(0, 2))
        options |= self.maybe(0.15, highlight_query=self.leaf())
        return {"fields": {name: {} for name in self.sample(TEXT_FIELDS, 2)}, **options}

    def spoil(self, node):
        """Gives one option somewhere a value that the engine may refuse."""
        while (inner := [each for each in node.values() if isinstance(each, dict) and each]) and self.random() < 0.85:
            node = self.choice(inner)
        node[self.choice([*node, "lenient", "_name", "boost", "size"])] = self.choice(ODD_VALUES)

    def request(self, index):
        """The path's ending, and the body."""
        self.index, body = index, {"query": self.query()}
        body |= self.maybe(0.5, query={"bool": {"must": self.clause(), **self.maybe(0.4, filter=self.clause())}})
        if self.random() < 0.08:
            return "_count", body
        body |= self.maybe(0.2, post_filter=self.clause()) | self.maybe(0.4, size=self.choice([0, 1, 3, 20, 150]))
        body |= self.maybe(0.35, aggs={name: self.facet() for name in "xy"[: self.randint(1, 2)]})
        body |= self.maybe(0.2, highlight=self.highlight()) | self.maybe(0.05, min_score=self.choice([0.55, 2.55]))
        body |= self.maybe(0.2, track_total_hits=self.choice([True, False, 3, 40])) | self.maybe(0.08, **{"from": 3})
        body |= self.maybe(0.3, _source=self.choice([False, ["title", "notes.*"]])) | self.maybe(0.1, fields=["t*"])
        body |= self.maybe(0.1, docvalue_fields=["price"]) | self.maybe(
            0.05, script_fields={"s": {"script": self.script()}}
        )
        if self.random() < 0.4:
            body |= (
                {"sort": self.sort()}
                | self.maybe(0.2, track_scores=True)
                | self.maybe(0.15, collapse={"field": "price"})
            )
        elif self.random() < 0.1:
            body["rescore"] = {"window_size": self.choice([200, 200, 20_000]), "query": {"rescore_query": self.leaf()}}
        if self.random() < 0.08:
            self.spoil(body)
        params = ["typed_keys", "rest_total_hits_as_int=true", "size=4", "track_total_hits=", "_source_excludes=body"]
        params += ["preference=someone", "request_cache=false", "filter_path=-took", "filter_path=-", "version=true"]
        return "_search?" + "&".join(self.sample(params, self.choice([0, 0, 0, 1]))), body
