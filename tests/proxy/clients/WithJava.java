// An application's life in Java: java WithJava.java CLIENT PROXY_URL INDEX, where CLIENT is jdk or opensearch-java.
import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublisher;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse;
import java.util.Map;
import java.util.concurrent.Callable;
import org.apache.hc.core5.http.HttpHost;
import org.opensearch.client.json.jackson.JacksonJsonpMapper;
import org.opensearch.client.opensearch.OpenSearchClient;
import org.opensearch.client.opensearch._types.FieldValue;
import org.opensearch.client.opensearch._types.Refresh;
import org.opensearch.client.opensearch.core.BulkRequest;
import org.opensearch.client.transport.httpclient5.ApacheHttpClient5TransportBuilder;

public class WithJava {
    static final HttpClient JDK = HttpClient.newHttpClient(); // by default it offers an upgrade to HTTP/2
    static String url, index;

    public static void main(String[] arguments) throws Exception {
        url = arguments[1];
        index = arguments[2];
        if (arguments[0].equals("jdk")) withTheJdk();
        else withOpenSearchJava();
    }

    static void withTheJdk() throws Exception {
        String mapping = "{\"mappings\":{\"properties\":{\"text\":{\"type\":\"text\"},\"unused\":{\"type\":\"ip\"}}}}";
        send("PUT", "/" + index, BodyPublishers.ofString(mapping), false);
        check(get("/" + index + "/_mapping").contains("unused"));
        var lines = new StringBuilder();
        for (int n = 0; n < 160; n++) lines.append("{\"index\":{}}\n{\"text\":\"" + text(n) + "\"}\n");
        var chunked = BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(lines.toString().getBytes()));
        send("POST", "/" + index + "/_bulk?refresh=true", chunked, true);
        var query = BodyPublishers.ofString("{\"query\":{\"match\":{\"text\":\"topic1\"}}}");
        untilTheShardsAnswer(() -> send("GET", "/" + index + "/_count", query, false).contains("\"count\":20,"));
    }

    static void withOpenSearchJava() throws Exception {
        var builder = ApacheHttpClient5TransportBuilder.builder(HttpHost.create(url));
        try (var transport = builder.setMapper(new JacksonJsonpMapper()).setCompressionEnabled(true).build()) {
            var client = new OpenSearchClient(transport);
            client.indices().create(r -> r.index(index).mappings(m -> m.properties("text", p -> p.text(t -> t))));
            var bulk = new BulkRequest.Builder().index(index).refresh(Refresh.True);
            for (int n = 0; n < 160; n++) {
                String id = "a/b " + n, text = text(n);
                bulk.operations(o -> o.index(i -> i.id(id).document(Map.of("text", text))));
            }
            check(!client.bulk(bulk.build()).errors() && client.exists(r -> r.index(index).id("a/b 1")).value());
            client.delete(r -> r.index(index).id("a/b 1").refresh(Refresh.True));
            untilTheShardsAnswer(() -> {
                var hits = client.search(r -> r.index(index).trackTotalHits(t -> t.enabled(true))
                    .query(q -> q.match(m -> m.field("text").query(FieldValue.of("topic1")))), Map.class).hits();
                return hits.total().value() == 19 && hits.hits().get(0).index().equals(index);
            });
        }
    }

    static String text(int n) {
        return "topic" + n % 8 + " word" + n % 8 + "x" + n % 5;
    }

    // Every response must be right, from the first on.
    static void untilTheShardsAnswer(Callable<Boolean> isRight) throws Exception {
        for (int tries = 0; tries < 2000; tries++, Thread.sleep(100)) {
            check(isRight.call());
            if (get("/_mico/metrics").contains("served=\"shards\"")) return;
        }
        throw new AssertionError("the shards never answered");
    }

    static String get(String path) throws Exception {
        return send("GET", path, BodyPublishers.noBody(), false);
    }

    static String send(String method, String path, BodyPublisher body, boolean expectsContinue) throws Exception {
        var request = HttpRequest.newBuilder(URI.create(url + path)).method(method, body)
            .header("Content-Type", "application/json").expectContinue(expectsContinue);
        var response = JDK.send(request.build(), HttpResponse.BodyHandlers.ofString());
        if (response.statusCode() != 200) throw new AssertionError(response.body());
        return response.body();
    }

    static void check(boolean holds) {
        if (!holds) throw new AssertionError();
    }
}
