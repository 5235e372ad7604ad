# For --use-plugin. boldscout adds each step's --cpus-per-task and --mem.
plugin: SLURM
plugin_args:
  sbatch_args: --time=02:00:00
  max_jobs: 50
