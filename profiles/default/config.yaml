# Snakemake reads this with the Snakefile beside it. Its default scheduler starts a solver for each job.
scheduler: greedy
