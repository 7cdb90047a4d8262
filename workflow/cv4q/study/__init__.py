"""Floor 4: the study that the Snakemake workflow runs."""
