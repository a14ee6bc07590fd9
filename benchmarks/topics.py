"""The hierarchical process as a topic model, beside tomotopy's HDP, which must be installed.

Run: python -m benchmarks.topics

The corpus has 100,000 tokens in 1,000 documents, from 20 topics over 2,000 words. Each document has
20 more tokens that are held out. Both fits have one chain on one thread, and the same prior on a
topic's words. Perplexity is of the predictive's mean over 20 draws of the run's second half.
"""

import warnings

import numpy as np

import dpslice_jax as dp
from benchmarks.common import header, row, timed, timed_warm

DOCUMENTS, LENGTH, HELD, TOPICS, WORDS, ETA, DRAWS = 1000, 100, 20, 20, 2000, 0.05, 20


def corpus(seed):
    """The words, (document, token), and each document's true chance of each word."""
    rng = np.random.default_rng(seed)
    shared = rng.dirichlet(np.full(TOPICS, 2.0))
    chances = rng.dirichlet(3 * shared, DOCUMENTS) @ rng.dirichlet(np.full(WORDS, ETA), TOPICS)
    return np.array([rng.choice(WORDS, LENGTH + HELD, p=p) for p in chances]), chances


def perplexity(chances, held):
    return np.exp(-np.log(np.take_along_axis(chances, held, 1)).mean())


def ours(seed, words, held, iterations):
    documents = np.arange(DOCUMENTS)
    seconds, posterior = timed_warm(
        dp.sample,
        seed,
        words.ravel(),
        dp.families.Categorical(ETA, levels=WORDS),
        process=dp.HierarchicalDP(by=documents.repeat(LENGTH)),
        num_chains=1,
        num_warmup=iterations // 2,
        num_samples=DRAWS,
        thin=iterations // 2 // DRAWS,
    )
    logs = posterior.at_site(documents.repeat(HELD)).log_density(held.ravel())
    sizes = np.bincount(posterior.labels[0, -1])
    return seconds, np.exp(-logs.mean()), np.sum(sizes >= 100)


def peer(seed, words, held, iterations):
    import tomotopy

    model = tomotopy.HDPModel(eta=ETA, initial_k=8, seed=seed)
    for document in words:
        model.add_doc([str(word) for word in document])
    seconds, chances = timed(model.train, iterations // 2, workers=1)[0], 0
    for _ in range(DRAWS):
        seconds += timed(model.train, iterations // 2 // DRAWS, workers=1)[0]
        chances += _predictive(model, words) / DRAWS
    live = [k for k in range(model.k) if model.is_live_topic(k)]
    return seconds, perplexity(chances, held), np.sum(model.get_count_by_topics()[live] >= 100)


def _predictive(model, words):
    """From the peer's labels and alpha, with the topics' shares of the documents as G0."""
    labels = np.array([document.topics for document in model.docs]).ravel()
    by_word, by_document = np.zeros((model.k, WORDS)), np.zeros((DOCUMENTS, model.k))
    np.add.at(by_word, (labels, words.ravel()), 1)
    np.add.at(by_document, (np.arange(DOCUMENTS).repeat(LENGTH), labels), 1)
    weights = by_document + model.alpha * np.sum(by_document > 0, 0) / np.sum(by_document > 0)
    topics = (by_word + ETA) / (by_word + ETA).sum(axis=1, keepdims=True)
    return weights / weights.sum(axis=1, keepdims=True) @ topics


def main(lengths=(200, 1000), seeds=range(3)):
    header("fit", "iterations", "seconds", "held-out perplexity", "topics of 100 tokens or more")
    corpora = [corpus(seed) for seed in seeds]
    truth = np.median([perplexity(chances, words[:, LENGTH:]) for words, chances in corpora])
    row("the truth", "", "", f"{truth:.0f}", TOPICS)
    for name, fit in {"`HierarchicalDP`": ours, "tomotopy": peer}.items():
        for length in lengths:
            found = [
                fit(seed, words[:, :LENGTH], words[:, LENGTH:], length)
                for seed, (words, _) in zip(seeds, corpora, strict=True)
            ]
            seconds, score, topics = np.median(found, axis=0)
            row(name, length, f"{seconds:.1f}", f"{score:.0f}", f"{topics:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    main()
