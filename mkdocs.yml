site_name: mlmdp-fast
site_description: Fast linear agents for episodic reinforcement learning and contextual bandits

theme:
  name: material
  font: false  # so that the pages load nothing from other hosts
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]

extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            # Agents inherit `act` and `learn` from the installed core.
            preload_modules: [mlmdp_fast]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - guide/concepts.md
      - guide/tutorial.md
      - guide/choosing-an-agent.md
      - guide/gymnasium.md
      - guide/training.md
      - guide/agents.md
      - guide/diagnosis.md
      - guide/bandit.md
      - guide/serving.md
      - guide/logs.md
      - guide/episodes.md
      - guide/tables.md
      - guide/files.md
      - guide/long-runs.md
      - guide/experiments.md
      - guide/adapters.md
      - examples/index.md
  - Methods:
      - methods/published-algorithms.md
      - methods/incremental-planning.md
      - methods/diagnosis.md
      - methods/ladder.md
      - methods/fitted-q.md
      - methods/outliers.md
      - methods/fourier-features.md
      - methods/bandit.md
      - methods/off-policy.md
      - methods/offline.md
  - Benchmarks:
      - Overview: benchmarks/index.md
      - benchmarks/speed.md
      - benchmarks/million-episodes.md
      - benchmarks/paper-claims.md
      - benchmarks/studies.md
      - benchmarks/ladder.md
      - benchmarks/generated-tasks.md
      - benchmarks/noisy.md
      - benchmarks/control.md
      - benchmarks/outliers.md
      - benchmarks/wide.md
      - benchmarks/bandit.md
      - benchmarks/off-policy.md
      - benchmarks/offline.md
  - API reference:
      - Overview: api/index.md
      - api/agents.md
      - api/features.md
      - api/running.md
      - api/envs.md
      - api/tables.md
      - api/offline.md
      - api/adapters.md
      - api/command.md
  - Development:
      - development/architecture.md
      - development/walkthrough.md
      - development/building.md
      - development/extending.md
      - development/performance.md
      - development/compatibility.md
