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
  - Which method fits my data?: guide/which-method.md
  - Data and formulas: guide/data.md
  - Weights, clusters and covariates: guide/survey.md
  - Validation data and machine labels: guide/corrected.md
  - Tables, plots and the report: guide/reporting.md
  - The mathematics:
      - Bounds and robust inference: maths/robust-inference.md
      - The conditional interval: maths/conditional.md
      - Point estimates: maths/point-estimates.md
      - Varying rates: maths/varying-rates.md
      - The LATE: maths/late.md
  - Reference:
      - API: api.md
      - Command: guide/command.md
  - Extending with JAX:
      - A model of your own: dev/extending.md
      - GMM and gradients: dev/gmm.md
  - Simulation and scale-out: guide/simulation.md
  - Replication: guide/replication.md
  - Performance: guide/performance.md
  - Architecture: dev/architecture.md
  - Coming from R or Stata: guide/migrating.md
