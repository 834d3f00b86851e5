#!/usr/bin/env bash
# Usage: sbatch --array=0-2 slurm/sweep.sbatch CASE KEY VALUE VALUE VALUE
# A run for each value of one key, into CASE-KEY-0.h5, CASE-KEY-1.h5, …; each requeues until done.
#
# ---- Site settings. Add your --partition and --account as #SBATCH lines. ----
#SBATCH --ntasks=8
# Small jobs share nodes. If the site's default memory is too little, take one # off this line.
##SBATCH --mem-per-cpu=2G
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --job-name=wsld-sweep --requeue --open-mode=append
trap 'signalled=1' USR1  # first of all, or an early warning would kill the job
# sbatch reads no #SBATCH line after the first command, so `module load` goes here, below them.

checkout=${WSLD_CHECKOUT:-$SLURM_SUBMIT_DIR}
python=${WSLD_PYTHON:-$checkout/.venv/bin/python}
read -ra launch <<< "${WSLD_LAUNCH:-srun --mpi=pmix}"  # MPICH: srun --mpi=pmi2
# ----

shield=(sh -c 'trap "" USR1 && exec "$@"' rank)  # the same for a rank, until it can checkpoint
case=$1 key=$2 values=("${@:3}") task=${SLURM_ARRAY_TASK_ID:-}
if [[ ${SLURM_ARRAY_TASK_COUNT:-0} != "${#values[@]}" || ! -v values[task] ]]; then
    echo "error: ${#values[@]} values need sbatch --array=0-$((${#values[@]} - 1))" >&2
    exit 2
fi
source "$checkout/slurm/until-done" "${launch[@]}" "${shield[@]}" "$python" \
    -m wsld_mpi run "$case" --resume --set "$key=${values[task]}" \
    --output "$(basename -- "$case" .toml)-$key-$task.h5"
