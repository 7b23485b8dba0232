site_name: eqsolve
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Trials:
      - walkthrough.md
      - choosing.md
      - files.md
      - report.md
      - command.md
      - plan.md
      - corrected.md
      - hazard_ratios.md
      - extrapolation.md
      - effects.md
      - beyond.md
      - exposure.md
      - method.md
      - worlds.md
      - simulation.md
      - hazard_ratio_study.md
  - Equations:
      - tutorial.md
      - equations.md
      - solvers.md
      - guards.md
      - risk_sets.md
      - gallery.md
      - migrating.md
      - everyday.md
  - studies.md
  - compiling.md
  - performance.md
  - gpu.md
  - reference.md
  - development.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_heading: false
            show_root_toc_entry: false
            heading_level: 3
            filters: ["!^_"]
            inherited_members: false
