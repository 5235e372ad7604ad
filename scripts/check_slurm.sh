#!/usr/bin/env bash
# Start a one-node SLURM and run a study through --use-plugin and through the job-array example.
# Both must give the bytes of a run without a scheduler.
# Usage, as root and with boldscout on the PATH: scripts/check_slurm.sh [BIDS_DIR [options]]
# Needs Debian's slurm-wlm, munge and iproute2. The default study is the demo's.
set -euo pipefail

# In namespaces of their own, the daemons see only loopback and end with this script.
if [[ $$ != 1 ]]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"
fi
ip link set lo up
# The resolver gives SLURM no IPv4 address at all while 127.0.0.1 is the only one.
ip address add 127.0.0.2/8 dev lo
hostname localhost

project=$(realpath "$(dirname "$0")/..")
study=${1:+$(realpath "$1")}
options=("${@:2}")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
cd "$scratch"

export SLURM_CONF=$scratch/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
SlurmctldLogFile=$scratch/slurmctld.log
SlurmdLogFile=$scratch/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
JobCompType=jobcomp/filetxt
JobCompLoc=$scratch/jobs.log
NodeName=localhost CPUs=$(OMP_NUM_THREADS='' nproc) RealMemory=$(awk '/MemTotal/ {print int($2 / 1200)}' /proc/meminfo)
PartitionName=all Nodes=localhost Default=YES
CONF
mungekey --create --keyfile munge.key
munged --key-file "$scratch/munge.key" --socket "$scratch/munge.socket" \
    --pid-file "$scratch/munge.pid" --log-file "$scratch/munge.log" --seed-file "$scratch/munge.seed"
slurmctld
slurmd
timeout 60 srun true || { tail ./*.log; exit 1; }

if [[ -z $study ]]; then
    boldscout-simulate study
    study=$scratch/study
fi
boldscout "$study" local group "${options[@]}"

boldscout "$study" plugin group "${options[@]}" --use-plugin "$project/containers/slurm.yml"
"$project/scripts/same_results.sh" local plugin

BOLDSCOUT=boldscout RESOURCES="--cpus-per-task=1 --mem=4G" \
    "$project/containers/job_array.sh" "$study" array "${options[@]}"
timeout 3600 bash -c 'while [[ -n $(squeue --noheader) ]]; do sleep 2; done'
"$project/scripts/same_results.sh" local array || { tail slurm-*.out; exit 1; }
echo "SLURM completed $(grep -c JobState=COMPLETED jobs.log) jobs."
