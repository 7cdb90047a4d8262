"""The benchmarks behind the figures in the manual. `benchmarks/run [--tiny] [PART…]` runs them.

A part is a module whose `main(tiny)` prints tables. The full size is the one that the manual quotes, so a
change to its cases or seeds means measuring again. The tiny size runs the same code in about a second, to
show that the code still works. Its figures mean nothing.

A peer is another tool that cv4q is compared with. A replicate is one repetition of a whole experiment, with
new random draws. Coverage is the share of replicates whose 95% interval holds the exact value.
"""
