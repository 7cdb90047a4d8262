# Snakemake finds this profile beside the Snakefile. Its default scheduler would start a solver for each job.
scheduler: greedy
