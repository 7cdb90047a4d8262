"""Tests whether the rows of k can be independent draws from p.

Each test computes its *evidence*: the logarithm of a number that exceeds 1/α with probability at most α on
correct data. These are exact bounds, for any p and any number of instances. A χ² test would raise false
alarms all the time, since most terms of a PEC decomposition expect far less than one draw.
"""

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats, Integers
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.sample import Sample

# `implausibility` runs ten tests, so it raises a false alarm on at most 1 in 100,000 samples.
ALARM = np.log(1e6)

_COPIED = "as if rows had been copied or each shot had a row of its own"


def binomial_evidence(count: ArrayLike, trials: int, p: ArrayLike) -> Floats:
    """Return the evidence against the probability p, by Chernoff's two-sided bound.

    The bound also holds for trials whose probabilities differ and average to p.
    """
    return trials * divergence(np.asarray(count) / trials, p) - np.log(2)


def divergence(share: Floats, p: ArrayLike) -> Floats:
    """Return the Kullback–Leibler divergence of an observed share from the probability p."""
    p = np.clip(p, 1e-300, 1 - 1e-15)
    return np.asarray(_relative_entropy(share, p) + _relative_entropy(1 - share, 1 - p))


def _relative_entropy(share: Floats, p: Floats) -> Floats:
    """Return share·log(share/p), which is 0 for a share of 0."""
    return share * np.log(np.where(share > 0, share, 1) / p)


def negative_probability(qpd: FlatQPD) -> float:
    """Return the probability that a weight is negative."""
    return float(1 - np.prod(1 - 2 * qpd.per_site(qpd.p * (qpd.q < 0)))) / 2


def implausibility(sample: Sample) -> str | None:
    """Return what is most plainly wrong with the indices, as a clause for a message, or else None."""
    qpd, n = sample.qpd, len(sample.k)
    if not qpd.num_sites:
        return None
    counts = sample.draws.counts()
    mistakes = _common_mistakes(qpd)
    evidence = {finding: _log_likelihood_ratio(qpd, counts, p) for finding, p in mistakes.items()}
    likeliest_mistake = max(evidence, key=evidence.__getitem__)
    # A mistake is named only if it yields most of the evidence that it would if it had been made.
    mistaken_p = mistakes[likeliest_mistake]
    expected_evidence = _log_likelihood_ratio(qpd, n * mistaken_p * (qpd.p > 0), mistaken_p)
    if evidence[likeliest_mistake] > max(ALARM, 0.7 * expected_evidence):
        return likeliest_mistake
    if finding := _wrong_repeats(sample):
        return finding
    if finding := _wrong_counts(sample, counts):
        return finding
    is_rare = ~sample.draws.is_usual
    if max(_misplacement_evidence(qpd.p[is_rare], counts[is_rare]), evidence[likeliest_mistake]) > ALARM:
        return "the unlikely terms fall on the wrong sites, as if the sites were in another order"
    return None


def _common_mistakes(qpd: FlatQPD) -> dict[str, Floats]:
    """Return the probabilities [term] that the indices would follow after each mistake, by its finding."""
    site, term = qpd.site, qpd.term_in_site()

    def probabilities_at(sites: Integers, terms: Integers) -> Floats:
        exists = (terms >= 0) & (terms < qpd.lengths[sites])
        return np.where(exists, qpd.p[qpd.starts[sites] + np.where(exists, terms, 0)], 0)

    reversed_sites = probabilities_at(qpd.num_sites - 1 - site, term)
    from_one = probabilities_at(site, term - 1)
    reversed_terms = probabilities_at(site, qpd.lengths[site] - 1 - term)
    return {
        "they fit much better with the sites in reverse order": reversed_sites,
        "they fit much better if they count from 1, or each site's terms are shifted or reversed": from_one,
        "they fit much better with each site's terms in reverse order": reversed_terms,
    }


def _log_likelihood_ratio(qpd: FlatQPD, counts: np.ndarray, other_p: Floats) -> float:
    """Return the evidence that `counts[term]` were drawn with `other_p[term]`, and not with the QPD's p."""
    is_drawn = counts > 0
    if not other_p[is_drawn].all():
        return -np.inf
    return float(counts[is_drawn] @ (np.log(other_p[is_drawn]) - np.log(qpd.p[is_drawn])))


def _wrong_counts(sample: Sample, counts: Integers) -> str | None:
    """Test how often each term was drawn, how often any unlikely one, and how many weights are negative."""
    qpd, n = sample.qpd, len(sample.k)
    term_evidence = binomial_evidence(counts, n, qpd.p) - np.log(counts.size)
    term = term_evidence.argmax()
    if term_evidence[term] > ALARM:
        site = qpd.site[term]
        return (
            f"at site {site}, term {term - qpd.starts[site]} (both counted from 0) was drawn "
            f"{counts[term]:,} times, where {n * qpd.p[term]:,.3g} are expected"
        )

    def wrong_total(count: int, what: str, trials: int, p: float) -> str | None:
        if binomial_evidence(count, trials, p) > ALARM:
            return f"{count:,} {what}, where {trials * p:,.1f} are expected"
        return None

    is_rare = ~sample.draws.is_usual
    rare_draws, rare_chance = counts[is_rare].sum(), qpd.p[is_rare].sum() / qpd.num_sites
    what = "draws are not their site's likeliest term"
    if finding := wrong_total(rare_draws, what, n * qpd.num_sites, rare_chance):
        return finding
    negative_weights = (sample.draws.signs(qpd.q) < 0).sum()
    return wrong_total(negative_weights, "weights are negative", n, negative_probability(qpd))


def _misplacement_evidence(p: Floats, counts: Integers) -> float:
    """Return the evidence that the unlikely draws follow p less closely than they should, however many.

    The ratio Π (flatter/p)^counts has mean Π_sites (1 + Σ (flatter − p))^instances, which is at most 1
    since `flatter` and p have the same total.
    """
    p, counts = p[p > 0], counts[p > 0]
    if not p.size:
        return -np.inf
    powers, evidence = (0.0, 0.5, 0.8), []
    for power in powers:
        flatter = p**power * (p.sum() / (p**power).sum())
        evidence.append(counts @ (np.log(flatter) - np.log(p)) - np.log(len(powers)))
    return float(max(evidence))


def _wrong_repeats(sample: Sample) -> str | None:
    """Test whether equal rows were merged into one, or an instance fills a row for each of its shots."""
    qpd, n = sample.qpd, len(sample.k)
    # Equal rows have equal sums of random numbers. The generator is fixed, so the verdict is too.
    rng = np.random.default_rng(0)
    addends = np.array([rng.random(qpd.p.size), np.log(np.where(qpd.p > 0, qpd.p, 1))])
    fingerprint, log_p = sample.draws.sums(addends).T
    _, first_rows, copies = np.unique(fingerprint, return_index=True, return_counts=True)

    if len(first_rows) == n:
        # Each row avoids those before it with probability 1 − their mass. Rows may be sorted, so shuffle.
        mass = np.cumsum(np.exp(rng.permutation(log_p)))[:-1]
        if -np.log1p(-np.minimum(mass, 1 - 1e-15)).sum() > ALARM:
            return "no two rows are equal, though many should be, as if duplicates had been merged"
        return None

    # With Poisson counts, each row's would be a multiple of a given number with probability at most 1/2.
    # Fixing their sum at n costs a factor e·√n, and n has at most 2·√n divisors.
    divisor = np.gcd.reduce(copies)
    if divisor > 1 and len(copies) * np.log(2) - np.log(2 * np.e * n) > ALARM:
        return f"all rows come in groups of {divisor:,} equal ones, {_COPIED}"

    # A row appears c times with probability at most (e·n·p/c)^c. Summed over all rows and all c with the
    # shares p/(c(c − 1)), the false alarms add up to α.
    repeated_rows, c = first_rows[copies > 1], copies[copies > 1]
    evidence = -c * (1 + np.log(n / c)) - (c - 1) * log_p[repeated_rows] - np.log(c * (c - 1.0))
    worst = evidence.argmax()
    if evidence[worst] > ALARM:
        return f"instance {repeated_rows[worst]} (counted from 0) appears {c[worst]:,} times, {_COPIED}"
    return None
