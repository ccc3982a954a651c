# `mkdocs build` writes the manual to site/. Neither building nor reading it needs a network.
site_name: safe_tuner
strict: true
use_directory_urls: false  # so that it can be read straight from the disk

nav:
  - First run: index.md
  - Your own system:
      - From one log: suggest.md
      - The page in a browser: page.md
      - With a task file: own-system.md
      - ROS 2: ros2.md
      - Driving a rig: rig.md
      - Log files: logs.md
      - What is promised: safety.md
      - Troubleshooting: troubleshooting.md
  - Twins:
      - Learned from logs: twins.md
      - The plant: plant.md
      - Your controller's law: laws.md
      - Simulators and earlier studies: simulators.md
  - Reference:
      - The tuner: tuner.md
      - The command line: command-line.md
      - Task files: task-files.md
      - Rollouts: rollouts.md
      - Controllers: controllers.md
      - Presets: presets.md
      - Metrics: metrics.md
      - Trained policies: policies.md
      - Stored studies: studies.md
      - TensorBoard and the report: watching.md
      - Xopt and Optuna: integrations.md
      - Methods: methods.md
      - Models: models.md
      - Python API: api.md
      - Architecture and glossary: architecture.md
  - Measured figures:
      - Benchmarks: benchmarks.md
      - Other tools: comparison.md
      - The paper: paper.md
      - Speed: speed.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  /pictures/make.py
  /slider.py
  /theme/hooks.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false  # It would be loaded from the network.
  navigation_depth: 2
extra_css: [theme/extra.css]
hooks: [docs/theme/hooks.py]

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            allow_inspection: false  # The source is read, never imported.
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
