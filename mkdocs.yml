site_name: mcjax
site_description: Effects of a binary treatment that is endogenous and misreported
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:FilledDocstrings"]
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_", "!^(lines|details|paragraphs)$"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Tutorials:
      - A survey: tutorials/survey.md
      - A panel: tutorials/panel.md
      - Checked labels: tutorials/labels.md
  - Guides:
      - Installing: guide/install.md
      - Which method fits my data?: guide/which-method.md
      - Data and formulas: guide/data.md
      - Fixed effects, weights and clusters: guide/survey.md
      - Validation data and machine labels: guide/corrected.md
      - Tables, plots and the report: guide/reporting.md
      - The command: guide/command.md
      - Simulation and scale-out: guide/simulation.md
      - Coming from other packages: guide/migrating.md
      - Replication: guide/replication.md
      - Performance: guide/performance.md
  - The mathematics:
      - The compliers' mean effect: maths/effect.md
      - Corrections from validation data: maths/corrected.md
      - Bounds and robust inference: maths/robust-inference.md
      - The conditional interval: maths/conditional.md
      - Designs: maths/designs.md
      - Point estimates: maths/point-estimates.md
      - Varying rates: maths/varying-rates.md
      - The LATE: maths/late.md
  - For developers:
      - Extending with JAX: dev/extending.md
      - The fast path: dev/fast-path.md
      - Inside a study: dev/studies.md
      - Architecture: dev/architecture.md
  - Reference:
      - What is public: reference.md
      - The main functions: reference/main.md
      - The other methods: reference/methods.md
      - Files, tables and plots: reference/output.md
      - Results: reference/results.md
      - On arrays: reference/pure.md
      - The engine: reference/engine.md
      - Studies: reference/simulation.md
      - Bibliography: reference/bibliography.md
