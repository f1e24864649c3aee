site_name: mcjax
site_description: Effects of a binary treatment that is endogenous and misreported
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Quick start: index.md
  - Which method fits my data?: which-method.md
  - Data and formulas: data.md
  - Weights, clusters and covariates: survey.md
  - Validation data and machine labels: corrected.md
  - Tables, plots and the report: reporting.md
  - The mathematics:
      - Bounds and robust inference: robust-inference.md
      - The conditional interval: conditional.md
      - Point estimates: point-estimates.md
      - Varying rates: varying-rates.md
      - The LATE: late.md
  - Reference:
      - API: api.md
      - Command: command.md
  - Extending with JAX:
      - A model of your own: extending.md
      - GMM and gradients: gmm.md
  - Simulation and scale-out: simulation.md
  - Replication: replication.md
  - Performance: performance.md
  - Architecture: architecture.md
  - Coming from R or Stata: migrating.md
