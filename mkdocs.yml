site_name: jaxtr
site_description: Differentiable nonmonotone conic trust-region optimisation for JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

exclude_docs: |
  *.py

not_in_nav: |
  results/*

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false

nav:
  - Home: index.md
  - First steps: start.md
  - Coming from other libraries: migrating.md
  - Tasks:
      - Fits and error bars: fitting.md
      - Least squares: least-squares.md
      - Training on many rows: training.md
      - ODEs and Gaussian processes: recipes.md
      - Roots: roots.md
      - Lassos and other L1 terms: l1.md
      - Constraints: constraints.md
      - Sparse problems: sparsity.md
      - Many solves at once: batches.md
      - Global search: hopping.md
      - Derivatives: derivatives.md
  - Running a solve:
      - Writing an objective: calls.md
      - Units and data: units.md
      - Stopping and failures: stopping.md
      - Watching a run: watching.md
      - Choosing a method: choosing.md
      - The kernel: kernel.md
      - On a GPU: gpu.md
      - Several devices and hosts: devices.md
      - Checkpoints: checkpoints.md
  - How it works:
      - The methods: methods.md
      - The methods for constraints: constrained-methods.md
      - Mixing parts: parts.md
      - Architecture: architecture.md
  - Measurements:
      - Benchmarks: benchmarks.md
      - CUTEst: cutest.md
      - The papers' tables: papers.md
  - Reference: reference.md
