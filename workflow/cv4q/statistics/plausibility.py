"""Tests whether the rows of k can be independent draws from p.

Each test returns its evidence: the logarithm of a number that exceeds 1/α with probability at most α on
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
    """Chernoff's two-sided bound. It also holds for trials whose probabilities differ and average to p."""
    return trials * divergence(np.asarray(count) / trials, p) - np.log(2)


def divergence(share: Floats, p: ArrayLike) -> Floats:
    """Kullback and Leibler's, of an observed share from the probability p."""
    p = np.clip(p, 1e-300, 1 - 1e-15)
    return np.asarray(sum(a * np.log(np.where(a > 0, a, 1) / b) for a, b in ((share, p), (1 - share, 1 - p))))


def negative_probability(qpd: FlatQPD) -> float:
    """The probability that a weight is negative."""
    return float(1 - np.prod(1 - 2 * qpd.per_site(qpd.p * (qpd.q < 0)))) / 2


def implausibility(sample: Sample) -> str | None:
    """What is most plainly wrong with the indices, if anything is."""
    qpd, n = sample.qpd, len(sample.k)
    if not qpd.num_sites:
        return None
    counts = sample.draws.counts()
    mistakes = _mistakes(qpd)
    evidence = {finding: _likelihood_ratio(qpd, counts, p) for finding, p in mistakes.items()}
    best = max(evidence, key=evidence.__getitem__)
    # A mistake is named only if it yields most of the evidence that it would if it had been made.
    expected = _likelihood_ratio(qpd, n * mistakes[best] * (qpd.p > 0), mistakes[best])
    if evidence[best] > max(ALARM, 0.7 * expected):
        return best
    if finding := _wrong_repeats(sample):
        return finding

    by_term = binomial_evidence(counts, n, qpd.p) - np.log(counts.size)
    if by_term[term := by_term.argmax()] > ALARM:
        site = qpd.site[term]
        return (
            f"at site {site}, term {term - qpd.starts[site]} (both counted from 0) was drawn "
            f"{counts[term]:,} times, where {n * qpd.p[term]:,.3g} are expected"
        )
    rare = ~sample.draws.is_usual
    for what, count, trials, p in (
        (
            "draws are not their site's likeliest term",
            counts[rare].sum(),
            n * qpd.num_sites,
            qpd.p[rare].sum() / qpd.num_sites,
        ),
        (
            "weights are negative",
            (sample.draws.signs(qpd.q) < 0).sum(),
            n,
            negative_probability(qpd),
        ),
    ):
        if binomial_evidence(count, trials, p) > ALARM:
            return f"{count:,} {what}, where {trials * p:,.1f} are expected"
    if max(_misplaced(qpd.p[rare], counts[rare]), evidence[best]) > ALARM:
        return "the unlikely terms fall on the wrong sites, as if the sites were in another order"
    return None


def _mistakes(qpd: FlatQPD) -> dict[str, Floats]:
    """The probabilities that the indices would follow after each common mistake."""
    site, term = qpd.site, qpd.term()

    def moved(sites: Integers, terms: Integers) -> Floats:
        exists = (terms >= 0) & (terms < qpd.lengths[sites])
        return np.where(exists, qpd.p[qpd.starts[sites] + np.where(exists, terms, 0)], 0)

    return {
        "they fit much better with the sites in reverse order": moved(qpd.num_sites - 1 - site, term),
        "they fit much better if they count from 1, or each site's terms are shifted or reversed": moved(
            site, term - 1
        ),
        "they fit much better with each site's terms in reverse order": moved(
            site, qpd.lengths[site] - 1 - term
        ),
    }


def _likelihood_ratio(qpd: FlatQPD, counts: np.ndarray, other: Floats) -> float:
    drawn = counts > 0
    if not other[drawn].all():
        return -np.inf
    return float(counts[drawn] @ (np.log(other[drawn]) - np.log(qpd.p[drawn])))


def _misplaced(p: Floats, counts: Integers) -> float:
    """Whether the unlikely draws follow p less closely than they should, whatever their number.

    The ratio Π (flatter/p)^counts has mean Π_sites (1 + Σ (flatter − p))^instances, which is at most 1
    since `flatter` and p have the same total.
    """
    p, counts = p[p > 0], counts[p > 0]
    evidence = [-np.inf]
    for power in (0.0, 0.5, 0.8) if p.size else ():
        flatter = p**power * (p.sum() / (p**power).sum())
        evidence.append(counts @ (np.log(flatter) - np.log(p)) - np.log(3))
    return float(max(evidence))


def _wrong_repeats(sample: Sample) -> str | None:
    """Equal rows may have been merged into one, or an instance may fill a row for each of its shots."""
    qpd, n = sample.qpd, len(sample.k)
    # Equal rows have equal sums of random numbers. The generator is fixed, so the verdict is too.
    rng = np.random.default_rng(0)
    addends = np.array([rng.random(qpd.p.size), np.log(np.where(qpd.p > 0, qpd.p, 1))])
    fingerprint, log_p = sample.draws.sums(addends).T
    _, first, copies = np.unique(fingerprint, return_index=True, return_counts=True)

    if len(first) == n:
        # Each row avoids those before it with probability 1 − their mass. Shuffled, as rows may be sorted.
        mass = np.cumsum(np.exp(rng.permutation(log_p)))[:-1]
        if -np.log1p(-np.minimum(mass, 1 - 1e-15)).sum() > ALARM:
            return "no two rows are equal, though many should be, as if duplicates had been merged"
        return None
    # With Poisson counts, each row's would be a multiple of a given number with probability at most 1/2.
    # Fixing their sum at n costs a factor e·√n, and n has at most 2·√n divisors.
    if (divisor := np.gcd.reduce(copies)) > 1 and len(copies) * np.log(2) - np.log(2 * np.e * n) > ALARM:
        return f"all rows come in groups of {divisor:,} equal ones, {_COPIED}"
    # A row appears c times with probability at most (e·n·p/c)^c. Summed over all rows and all c with the
    # shares p/(c(c − 1)), the false alarms add up to α.
    first, c = first[copies > 1], copies[copies > 1]
    evidence = -c * (1 + np.log(n / c)) - (c - 1) * log_p[first] - np.log(c * (c - 1.0))
    if evidence[worst := evidence.argmax()] > ALARM:
        return f"instance {first[worst]} (counted from 0) appears {c[worst]:,} times, {_COPIED}"
    return None
