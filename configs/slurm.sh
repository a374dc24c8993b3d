#!/bin/bash
# Digest a large catalogue with a Slurm job array, and then sample its posterior.
# Run this on a login node; it submits both jobs. Further flags go to `mrpfit digest`.
#   bash configs/slurm.sh groups_099/ results/z0 --mass m200c --log-mmin 11
set -euo pipefail

catalog=${1:?name a catalogue}
out=${2:?name a folder for the results}
shift 2
parts=${PARTS:-16}

quoted() { printf '%q ' "$@"; }
mkdir -p "$out/parts"

# mrpfit takes the number of its workers from --cpus-per-task.
array=$(sbatch --parsable --job-name mrpfit-digest --array "1-$parts" --cpus-per-task 4 \
    --mem-per-cpu 400M --time 0:30:00 --output "$out/digest-%a.log" \
    --wrap "$(quoted mrpfit digest "$catalog" "$@") --part \$SLURM_ARRAY_TASK_ID/$parts \
            -o $(printf %q "$out/parts")/\$SLURM_ARRAY_TASK_ID.h5")

# If this job is stopped, it saves its chain; requeued, it goes on from there.
sbatch --job-name mrpfit-sample --dependency "afterok:${array%%;*}" --requeue --mem 1G \
    --time 0:30:00 --output "$out/sample.log" \
    --wrap "exec $(quoted mrpfit sample "$out/parts" -o "$out/sample")"
