#!/bin/bash
# Submits a job array with a task per subject, and a group job that starts when every task has succeeded:
#   [SR2CSD_IMAGE=sr2csd-app.sif] [SUBJECTS="01 02"] deploy/slurm.sh BIDS_DIR OUTPUT_DIR [flags of sr2csd-app]
# The same file is what the jobs run. Each gets these resources; see docs/deployment.md.
#SBATCH --cpus-per-task=4
#SBATCH --mem=10G
#SBATCH --time=02:00:00
set -euo pipefail

fail() {
    echo "$0: $1" >&2
    exit 2
}

job() {
    local level=$1 image=$2 bids=$3 out=$4 subjects app=(sr2csd-app)
    read -ra subjects <<<"$5"
    shift 5
    if [ "$level" = participant ]; then
        subjects=("${subjects[$SLURM_ARRAY_TASK_ID]}")
    fi
    if [ -n "$image" ]; then
        app=("$(command -v apptainer || echo singularity)" run --cleanenv --bind "$bids:$bids:ro" --bind "$out" "$image")
    fi
    exec "${app[@]}" "$bids" "$out" "$level" --participant-label "${subjects[@]}" \
        --nprocs "${SLURM_CPUS_PER_TASK:-1}" ${SLURM_MEM_PER_NODE:+--mem "$SLURM_MEM_PER_NODE"} "$@"
}

subjects_with_diffusion_scans() {
    local folder
    for folder in "$1"/sub-*/; do
        if [ -n "$(find -L "$folder" -maxdepth 3 -name '*_dwi.nii*' -print -quit 2>/dev/null)" ]; then
            printf '%s ' "$(basename "$folder")"
        fi
    done
}

submit() {
    [ $# -ge 2 ] && [ -d "$1" ] || fail "usage: $0 BIDS_DIR OUTPUT_DIR [flags of sr2csd-app]"
    [[ " $*" != *" --participant"[-_]label* ]] || fail 'name subjects as SUBJECTS="01 02": each task takes one'
    local bids out subjects common array group
    bids=$(realpath "$1") out=$(realpath -m "$2")
    shift 2
    read -rd '' -a subjects <<<"${SUBJECTS:-$(subjects_with_diffusion_scans "$bids")}" || true
    [ ${#subjects[@]} -gt 0 ] || fail "$bids has no subject with a diffusion scan"
    [[ $out/ != "$bids"/* || $out == "$bids"/derivatives/* ]] || fail "$out lies in the input, outside derivatives/"
    mkdir -p "$out/logs/slurm"
    # The list goes with the jobs, so that subjects who are added while they wait do not shift the tasks.
    common=("${SR2CSD_IMAGE:-}" "$bids" "$out" "${subjects[*]}" "$@")
    array=$(sbatch --parsable --job-name=sr2csd --array="0-$((${#subjects[@]} - 1))" \
        --output="$out/logs/slurm/participant-%A_%a.out" "$0" --job participant "${common[@]}")
    group=$(sbatch --parsable --job-name=sr2csd-group --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes \
        --output="$out/logs/slurm/group-%j.out" "$0" --job group "${common[@]}")
    echo "Submitted array ${array%%;*} for ${#subjects[@]} subject(s) and group job ${group%%;*}. Logs: $out/logs/slurm"
}

if [ "${1:-}" = --job ]; then
    job "${@:2}"
else
    submit "$@"
fi
