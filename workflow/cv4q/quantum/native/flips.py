"""The kernel that turns errors into sign bits. Like `kernel.py`, it takes bare pointers."""

from cv4q.quantum.native.kernel import Pointer
from cv4q.quantum.native.lanes import trailing_zeros


def flip_signs(
    paulis: Pointer,  # [site, Pauli word]
    pauli_words: int,
    first_bits: Pointer,  # [site] the sign bit of the first rotation after it
    starts: Pointer,  # [generator + 1]
    entries: Pointer,  # [entry, word or mask] the sign bits that each generator anticommutes with
    words: int,
    outcome_words: int,  # of 64 bits
    sites: Pointer,  # [hit]; fastest when equal sites are together
    rows: Pointer,  # [hit]
    hits: int,
    signs: Pointer,  # [row, word], XORed into
    masks: Pointer,  # [word], scratch that starts as 0. Bit 32 marks the words that are in `touched`.
    touched: Pointer,  # [word], scratch
) -> None:
    """Each hit flips the sign bits of the outcomes and later rotations that its Pauli anticommutes with."""
    count = 0
    for hit in range(hits):
        site = sites[hit]
        if hit == 0 or site != sites[hit - 1]:
            for index in range(count):
                masks[touched[index]] = 0
            count = 0
            for part in range(pauli_words):
                factors = paulis[site * pauli_words + part]
                while factors:
                    generator = 64 * part + trailing_zeros(factors)
                    factors &= factors - 1
                    for entry in range(starts[generator], starts[generator + 1]):
                        word, mask = entries[2 * entry], entries[2 * entry + 1]
                        if word >= 2 * outcome_words:
                            mask &= -1 << max(0, min(32, first_bits[site] - 32 * word))
                        if mask:
                            if not masks[word]:
                                touched[count] = word
                                count += 1
                            masks[word] = masks[word] ^ mask | 1 << 32
        for index in range(count):
            signs[rows[hit] * words + touched[index]] ^= masks[touched[index]]
