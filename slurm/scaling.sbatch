#!/usr/bin/env bash
# Usage: sbatch slurm/scaling.sbatch CASE [OPTIONS…]
# Runs a short case on all tasks, then half as many, down to one. Writes scaling-JOB/times.csv.
#
# ---- Site settings. Add your --partition and --account as #SBATCH lines. ----
#SBATCH --ntasks=64
# 0 is all memory of its nodes. To share them, write the figure for a rank that `check` gives.
#SBATCH --mem-per-cpu=0
#SBATCH --time=1:00:00
#SBATCH --job-name=wsld-scaling --exclusive
# sbatch reads no #SBATCH line after the first command, so `module load` goes here, below them.

checkout=${WSLD_CHECKOUT:-$SLURM_SUBMIT_DIR}
python=${WSLD_PYTHON:-$checkout/.venv/bin/python}
read -ra launch <<< "${WSLD_LAUNCH:-srun --mpi=pmix}"  # MPICH: srun --mpi=pmi2
fewest_ranks=1  # raise this if the case does not fit one node
# ----
set -euo pipefail

folder=scaling-$SLURM_JOB_ID
mkdir -p "$folder"
echo ranks,seconds_per_step > "$folder/times.csv"
for ((ranks = SLURM_NTASKS; ranks >= fewest_ranks; ranks /= 2)); do
    "${launch[@]}" -n $ranks "$python" -m wsld_mpi run "$@" --output "$folder/$ranks.h5" --force --quiet
    "$python" -c '
import sys, numpy, wsld_mpi
seconds = wsld_mpi.open_result(sys.argv[2]).diagnostics["seconds"]
print(sys.argv[1], numpy.median(seconds), sep=",")' $ranks "$folder/$ranks.h5" >> "$folder/times.csv"
done
cat "$folder/times.csv"
