site_name: eqsolve
theme:
  name: material
  font: false  # so that the site needs no network
  features: [navigation.tabs, navigation.sections, navigation.footer, content.tooltips]
extra_css: [manual.css]
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - Two ways in: index.md
      - install.md
      - glossary.md
      - sources.md
  - Trials:
      - Start here:
          - start.md
          - choosing.md
          - files.md
          - walkthrough.md
      - Running an analysis:
          - report.md
          - command.md
          - json.md
          - plan.md
          - r.md
      - Going further:
          - corrected.md
          - hazard_ratios.md
          - Extrapolation: extrapolation.md
          - lifetime.md
          - effects.md
          - Sensitivity and subgroups: beyond.md
          - Exposures: exposure.md
      - Defending it:
          - simulation.md
          - method.md
          - conventions.md
          - peers.md
  - Equations:
      - Start here:
          - Tutorial: tutorial.md
          - equations.md
          - risk_sets.md
          - gallery.md
          - paper.md
      - Going further:
          - solvers.md
          - guards.md
          - everyday.md
          - Simulation studies and power: studies.md
          - migrating.md
  - Speed:
      - performance.md
      - compiling.md
      - gpu.md
  - Reference:
      - reference/index.md
      - The engine:
          - reference/declare.md
          - reference/solve.md
          - reference/infer.md
          - reference/inside.md
          - reference/authors.md
          - reference/errors.md
      - The models:
          - reference/trials.md
          - reference/methods.md
          - reference/results.md
          - reference/summaries.md
          - reference/plots.md
          - reference/survival.md
          - reference/regression.md
  - development.md
hooks: [scripts/abbreviations.py]
markdown_extensions:
  - abbr
  - tables
  - md_in_html
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_attribute_values: false
            separate_signature: true
            line_length: 110
            show_overloads: false
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            members_order: source
            inherited_members: true
            # What a result offers to our own tables and reports.
            filters: ["!^_", "!^own_", "!^as_", "!^(apart|refuse_changed_code)$"]
