// An application's life with an official client: node javascript.cjs PACKAGE PROXY_URL ALIAS
const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");

const [name, node, alias] = process.argv.slice(2);
const isElastic = name.startsWith("@elastic");
const { Client } = require(name);
const client = new Client({ node, compression: isElastic ? true : "gzip", suggestCompression: true });
const inBody = (parts) => (isElastic ? parts : { body: parts });

async function fill(index, size) {
  await client.indices.create({ index, ...inBody({ mappings: { properties: { text: { type: "text" } } } }) });
  const datasource = Array.from({ length: size }, (_, n) => ({ text: `topic${n % 8} word${n % 8}x${n % 5}` }));
  let next = 0;
  await client.helpers.bulk({ datasource, onDocument: () => ({ index: { _index: index, _id: `${next++}` } }) });
  await client.indices.refresh({ index });
}

// Every answer must be right, from the first on, and in the end the shards must give it.
async function expect(word, total, index) {
  for (let tries = 0; tries < 4000; tries++, await sleep(50)) {
    const request = { index: alias, ...inBody({ query: { match: { text: word } }, track_total_hits: true }) };
    const { body, headers } = await client.search(request, { meta: true });
    assert.equal(body.hits.total.value, total);
    assert.ok(body.hits.hits.every((hit) => hit._index === index));
    if (headers["x-mico-served"] === "shards") return;
  }
  assert.fail("the shards never answered");
}

async function main() {
  const [first, second] = [`${alias}-1`, `${alias}-2`];
  await fill(first, 160);
  await client.indices.putAlias({ index: first, name: alias });
  await expect("topic1", 20, first);
  await client.update({ index: alias, id: "1", refresh: true, ...inBody({ doc: { text: "zeppelin" } }) });
  await expect("zeppelin", 1, first);
  await client.delete({ index: alias, id: "9", refresh: "wait_for" });
  await expect("topic1", 18, first);
  const lines = [{}, { query: { match: { text: "zeppelin" } } }];
  const both = await client.msearch({ index: alias, [isElastic ? "searches" : "body"]: lines }, { meta: true });
  assert.deepEqual([both.body.responses[0].hits.hits[0]._id, both.headers["x-mico-served"]], ["1", "shards"]);
  await assert.rejects(client.search({ index: alias, ...inBody({ query: { nonsense: {} } }) }), { statusCode: 400 });
  await fill(second, 240);
  const actions = [{ remove: { index: first, alias } }, { add: { index: second, alias } }];
  await client.indices.updateAliases(inBody({ actions }));
  await expect("topic1", 30, second);
}

main().then(() => client.close());
