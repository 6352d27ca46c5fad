# Every setting, at its default. Copy this file, or only the keys that you change; docs/settings.md explains them.
methods: [csd, supercsd, sr2csd]
tissue_model: auto        # auto, ssst or msmt
directions: null          # keep this many directions per shell
normalise: false          # multi-tissue fits only

preproc:
  steps: auto             # auto, none, or a list of denoise, gibbs, motion, sdc, bias
  replace_slices: true
  dropout_threshold: 4.0

fod:
  lmax: 8                 # CSD
  super_lmax: 12          # Super-CSD and SR2-CSD
  k1: 1.0
  k2: 1.0
  tau: 0.0
  rho: 1.0
  prior: tv               # tv or fibre
  strength: auto          # the paper's K, or auto to calibrate it on each scan
  solver: fast            # fast or osqp
  response:
    voxels: 200
    shape: zonal          # zonal or tensor
    tissue_selection: unsupervised   # unsupervised or thresholds
    wm_min_fa: 0.7        # these five apply to thresholds only
    gm_max_fa: 0.3
    csf_max_fa: 0.15
    gm_max_md: 0.001
    csf_max_md: 0.0032
  peaks:
    count: 5
    threshold: 0.3

group:
  fa_threshold: 0.3
  registration: nonlinear # nonlinear, rigid or none
  template: null
