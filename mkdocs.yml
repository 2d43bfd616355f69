site_name: twostage_jax
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/home.py]
exclude_docs: "*.py\n__pycache__"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "!^tree_"]
            inherited_members: true
            show_bases: false
            show_source: false
nav:
  - Home: index.md
  - Your own estimator: [specs.md, variances.md, choosing.md, inference.md, first-stage.md, migrating.md]
  - Trials: [trial-guide.md, procova.md, learned.md, planning.md]
  - Other estimators:
      [recipes.md, formulas.md, augmented.md, ipw.md, gformula.md, aipw.md, ipw-missing.md, calibration.md, tsls.md]
  - Simulation: [simulation.md, scale.md, paper.md]
  - Tools: [files.md, command-line.md, plots.md]
  - Reference: [troubleshooting.md, solver.md, benchmarks.md, api.md, contributing.md]
