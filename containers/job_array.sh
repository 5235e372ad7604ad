#!/usr/bin/env bash
# One job for each participant, then the group level once all have succeeded.
# Usage: containers/job_array.sh BIDS_DIR OUTPUT_DIR [options for both levels]
set -euo pipefail

study=$(realpath "$1") results=$(realpath -m "$2")
shift 2
mkdir -p "$results"

# A container sees only the folders that are bound: these two, and each path among the options.
binds=(--bind "$study:$study:ro" --bind "$results")
previous=
for word in "$@"; do
    [[ $word == --*=* ]] && previous=${word%%=*} word=${word#*=}
    [[ $previous =~ ^(-w|--work-dir|--bids-database-dir)$ ]] && mkdir -p "$word"
    [[ -e $word ]] && binds+=(--bind "$(realpath "$word")")
    previous=$word
done

# The command to run, and what each job asks for. Set them for your cluster.
boldscout=${BOLDSCOUT:-apptainer run --cleanenv $(printf '%q ' "${binds[@]}" "$PWD/boldscout.sif")}
read -ra request <<<"${RESOURCES:---cpus-per-task=2 --mem=8G --time=04:00:00}"

folders=("$study"/sub-*/)
command="$boldscout $(printf '%q ' "$study" "$results")"
options=${*:+$(printf '%q ' "$@")}

array=$(sbatch --parsable "${request[@]}" --array="0-$((${#folders[@]} - 1))" <<JOB
#!/usr/bin/env bash
folders=($(printf '%q ' "${folders[@]}"))
$command participant $options --participant-label "\$(basename "\${folders[SLURM_ARRAY_TASK_ID]}")"
JOB
)
sbatch "${request[@]}" --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes <<JOB
#!/usr/bin/env bash
$command group $options
JOB
