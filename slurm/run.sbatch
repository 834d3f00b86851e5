#!/usr/bin/env bash
# Usage: sbatch slurm/run.sbatch CASE [OPTIONS…]
# One run, which checkpoints before each time limit and requeues itself until it is done.
#
# ---- Site settings. Add your --partition and --account as #SBATCH lines. ----
#SBATCH --ntasks=64
# 0 is all memory of its nodes. To share them, write the figure for a rank that `check` gives.
#SBATCH --mem-per-cpu=0
#SBATCH --time=4:00:00
# The warning must leave time for one step and one checkpoint.
#SBATCH --signal=B:USR1@300
#SBATCH --job-name=wsld --requeue --open-mode=append
trap 'signalled=1' USR1  # first of all, or an early warning would kill the job
# sbatch reads no #SBATCH line after the first command, so `module load` goes here, below them.

checkout=${WSLD_CHECKOUT:-$SLURM_SUBMIT_DIR}
python=${WSLD_PYTHON:-$checkout/.venv/bin/python}
read -ra launch <<< "${WSLD_LAUNCH:-srun --mpi=pmix}"  # MPICH: srun --mpi=pmi2
# ----

shield=(sh -c 'trap "" USR1 && exec "$@"' rank)  # the same for a rank, until it can checkpoint
source "$checkout/slurm/until-done" "${launch[@]}" "${shield[@]}" "$python" \
    -m wsld_mpi run "$@" --resume
