#!/bin/sh
# Makes derivatives.tar.xz in the current folder, which must be empty. Run it with release 0.1.0 (commit
# ec9f4f5) on PYTHONPATH, never with a later version: the archive stands for what users have on their disks.
# The HTML reports are left out for their size, and the input's path is replaced.
set -eu
python -c 'import sr2csd_app; assert sr2csd_app.__version__ == "0.1.0"'
python -c 'from sr2csd_app.validation.cli import main; main()' \
    phantom bids --sessions 2 --size 12 --shells 1500 --directions 12
rm -r bids/derivatives
echo '{fod: {lmax: 2, super_lmax: 4, peaks: {count: 1}}, group: {fa_threshold: 0.1}}' > settings.yaml
for level in participant group; do
    python -m sr2csd_app bids out "$level" --config settings.yaml --nprocs 1 \
        --methods csd sr2csd --preproc denoise gibbs motion bias
done
sed -i "s|$(pwd -P)|/data|" out/dataset_description.json
tar --create --xz --file derivatives.tar.xz --sort name --owner 0 --group 0 --numeric-owner \
    --exclude '*.html' --exclude .locks bids out settings.yaml
