site_name: jaxrom
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start: index.md
  - Concepts: concepts.md
  - Defining a system: systems.md
  - Plain formulas: formulas.md
  - Structures: structures.md
  - Equilibria and modes: statics.md
  - Noise: noise.md
  - Integrators: integrators.md
  - Reduction: reduction.md
  - What "met" and "trusted" promise: trust.md
  - When reduction does not pay: limits.md
  - Models from snapshots: inference.md
  - Monte Carlo: monte-carlo.md
  - Stationary statistics: statistics.md
  - Gradients: gradients.md
  - Files: files.md
  - Diffrax, plots and xarray: interop.md
  - GPUs and clusters: devices.md
  - Verification: verification.md
  - Gallery: gallery.md
  - Benchmarks: benchmarks.md
  - The paper: paper.md
  - API: api.md
  - Architecture: architecture.md
  - Contributing: contributing.md
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
