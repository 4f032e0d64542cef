// An application's life with opensearch-go: with_go PROXY_URL INDEX
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	"github.com/opensearch-project/opensearch-go/v4"
	"github.com/opensearch-project/opensearch-go/v4/opensearchapi"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	ctx, index := context.Background(), os.Args[2]
	config := opensearch.Config{Addresses: []string{os.Args[1]}, CompressRequestBody: true}
	client := must(opensearchapi.NewClient(opensearchapi.Config{Client: config}))

	mapping := strings.NewReader(`{"mappings": {"properties": {"text": {"type": "text"}}}}`)
	must(client.Indices.Create(ctx, opensearchapi.IndicesCreateReq{Index: index, Body: mapping}))
	lines := ""
	for n := 0; n < 160; n++ {
		lines += fmt.Sprintf("{\"index\": {\"_id\": \"%d\"}}\n{\"text\": \"topic%d word%dx%d\"}\n", n, n%8, n%8, n%5)
	}
	must(client.Bulk(ctx, opensearchapi.BulkReq{Index: index, Body: strings.NewReader(lines)}))
	refresh := opensearchapi.DocumentDeleteParams{Refresh: "true"}
	must(client.Document.Delete(ctx, opensearchapi.DocumentDeleteReq{Index: index, DocumentID: "1", Params: refresh}))

	// Every response must be right, from the first on, and in the end the shards must give it.
	for tries := 0; tries < 2000; tries++ {
		body := strings.NewReader(`{"query": {"match": {"text": "topic1"}}, "track_total_hits": true}`)
		found := must(client.Search(ctx, &opensearchapi.SearchReq{Indices: []string{index}, Body: body}))
		if found.Hits.Total.Value != 19 || found.Hits.Hits[0].Index != index {
			log.Fatalf("wrong hits: %+v", found.Hits)
		}
		if found.Inspect().Response.Header.Get("X-Mico-Served") == "shards" {
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
	log.Fatal("the shards never answered")
}
