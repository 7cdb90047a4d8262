# snakemake --profile workflow/profiles/slurm
executor: slurm
jobs: 100 # submissions at once
cores: 8 # the most CPUs that one submission asks for
local-cores: 2 # for the summaries and figures, which run where Snakemake does
retries: 2 # each retry doubles the job's memory and time
latency-wait: 30
rerun-incomplete: true
show-failed-logs: true

# Set these if your site has no defaults for them.
# default-resources:
#   slurm_account: my_account
#   slurm_partition: my_partition

# How many small jobs share one submission. Large jobs are always submitted alone.
group-components:
  sample: 32
  simulate: 16
  controls: 32
  estimate: 16
  replicate: 2
