# The method as published (Taskin et al., NeuroImage 2026, 121656). Keys that are not listed keep their defaults.
preproc:
  steps: [denoise]
fod:
  prior: tv
  response:
    shape: tensor
    tissue_selection: thresholds
