def test_a_search_reports_its_share_of_the_postings(place, name, shop_model):
    place.index(name, model=shop_model)
    with place.client(name) as client:
        body = {"query": {"match": {"text": "drill violin"}}}
        postings = [
            hit.shard
            for word in ("drill", "violin")
            for hit in client.search(body={"query": {"match": {"text": word}}}, size=400, exact=True).hits
        ]
        result = client.search(body=body, top=1)
        assert 0 < result.cost.postings_share == postings.count(result.shards[0]) / len(postings) < 1
        assert client.search(body=body, exact=True).cost.postings_share == 1
        cost = client.search(body={"query": {"match_all": {}}}, top=1).cost
        assert cost.postings_share == cost.documents_share
