"""Every number that shapes what `auto` learns, with its reason.

Gains are points of coverage on queries held out of the training logs. `python -m benchmarks.ablation` measures them.
A part stays only if it earns half a point on some data set. These do not: walks from a hit along the log's links, extra
weight for links in the cut, sampled phrases, word pairs in the rounds of moves, and a last move by the tuning queries.
"""

# --- Sampled queries, which reach the documents that the log does not.
SAMPLED_PER_DOCUMENT = 1.5
MIN_SAMPLED, MAX_SAMPLED = 40_000, 250_000  # a small corpus gains from more, and each costs a search
MAX_SAMPLED_PER_DOCUMENT = 20  # past this, a tiny corpus only repeats itself
TITLE_SHARE = 0.5  # of sampled queries come from the lead field, if there are several. About 1 point of links

# --- Queries that place no document.
TUNING_SHARE, MAX_TUNING = 1 / 7, 4000  # of the log. The network is fitted on them, so it learns how new queries fare
SAMPLED_TUNING = 3000  # sampled tuning queries without a log. A large log gets half as many as its own
LOGGED_WORTH = 4  # each logged tuning query replaces this many of those
MIN_HELD_OUT, SAMPLED_HELD_OUT = 30, 2000  # with fewer held-out queries than the first, sample the second
MIN_TO_CHOOSE = 100  # held-out links that can tell one start from another

# --- Edges of the graph. A sampled query weighs 1, and each of these weights is a multiple of all sampled queries.
# Heavy links make shards that fit the logged queries and no new one, so light ones mostly win.
# Where too few links are held out to choose by, the middle one is used.
LINK_WEIGHTS = (0.1, 0.3, 1.0)
LOGGED_HITS_WEIGHT = 0.3
TRUSTED_LOG = 1000  # a log of fewer queries weighs less, in proportion
# A family is the documents that share a word in their lead field. It stands in for links that the log has yet to see.
FAMILY_WEIGHT = 2.0  # times the rate at which links match there. 1 to 7 points of links
UNSEEN_MATCH_RATE = 0.15  # that rate where there are no links to take it from
LARGEST_FAMILY, MAX_FAMILY_EDGES = 300, 700_000  # a larger family is a topic, which sampled queries already tie

# --- A word's *gate* says how much likelier than others it is to be in a linked document's lead field (its title).
GATE_PRIOR = 2.0  # uses at the mean rate that each word starts with. Gates give up to 2 points of links
MAX_GATE = 10.0

# --- A log is foreign where under this share of its words are the documents'. In one language it is over 0.9.
NATIVE_SHARE = 0.77
OVERUSE = 30  # a word that the log uses this many times as often as the documents do is taken as foreign

# --- Starts and rounds.
MAX_SHARDS_TO_CHOOSE = 128  # above this, each start takes too long
SMALL_GRAPH = 1_000_000  # edges. Cuts of a smaller one differ by several points, so each link weight gets two
MAX_ROUNDS, PATIENCE, MIN_GAIN = 10, 2, 0.004  # rounds end after PATIENCE in a row that gain less
PLATEAU = 0.5  # a document's gain levels off at this probability: a search finds it in its second shard too

# --- The validation score adds logarithms of coverage, so that none is given up for another. Each pair weighs the first
# shard and the first few. Hits count most in the first few, which decide what `coverage` costs; links, in the first.
HITS_SCORE_WEIGHTS, LINKS_SCORE_WEIGHTS, FEW_SHARDS = (0.3, 5.0), (1.3, 1.0), 4
FOREIGN_HITS_FACTOR = 0.07  # a factor on the first pair, since such queries match by chance
MIN_COVERAGE = 0.01  # under each logarithm

# --- The mix of the router's two heads, of which held-out queries choose one.
LINK_SHARES = (0.1, 0.4)  # under half, because `coverage` is a promise about the top hits
FOREIGN_LINK_SHARES = (0.4, 0.6, 0.75, 0.9)
SHARPNESSES = (1, 2, 4)  # of the link head. Up to 6 points of links in the first shard, which the hits there pay for

# --- The router's network.
HIDDEN_UNITS = 24  # 64 save 3% of the shards, and slow every search
NETWORK_RATE = 0.015  # Adam's, which falls to 0 over the second half of a fit
FIRST_STEPS, ROUND_STEPS, LAST_STEPS = 400, 100, 2000  # a later round starts from the last one's network
DOCUMENTS_FOR_ALL_STEPS = 2000  # a smaller corpus takes fewer, down to a tenth

# --- Weights of single words, which are all that routes a foreign log.
WORD_RATE, WORD_DAMPING = 1.0, 0.5  # Adagrad's rate, and what its sums of squares start at
MAX_PASSES, EXAMPLES_FOR_ALL_PASSES, MIN_PASS_GAIN = 10, 600_000, 0.005  # the gain is a share of the held-out loss
WORD_SCALES = (0.25, 0.5, 0.75, 1)  # held-out queries choose how far to trust the weights

# --- Word pairs. On software manuals, single words need 10.3 of 64 shards for 95% of the top 10. With pairs of
# neighbours it is 4.2, and with those up to two apart 3.7.
FARTHEST_PAIR = 2
MIN_PAIR_COUNT = 2  # in the documents. One logged query is enough
MIN_PAIRED_DOCUMENTS = 11  # a rarer word has all its hits in its own entry
MAX_SINGLE_WORDS, MAX_PAIRS = 250_000, 1_000_000  # the second counts the first. Each takes 28 bytes of the model

DOCUMENT_SHARPNESS = 20.0  # turns a document's affinities, which sum to about 1, into logits

# The neighbours' share of the graph's weight. A vector search is the dearer, and at this share wordnet's texts need
# only a fifth more shards than in a cut of their own.
VECTOR_SHARE = 0.8
SOLE_VECTOR_SHARE = 0.95  # where no text is searched for. The rest places the documents that have no vector
