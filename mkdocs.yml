site_name: jaxeik
site_description: The wave past a caustic, in JAX
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site opens from a folder
exclude_docs: tools/
hooks: [docs/tools/pages.py]
watch: [README.md, jaxeik]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Home: index.md
  - Examples:
      - What lies past a caustic: examples/shadow.md
      - Calibrating the paper's scheme: examples/calibration.md
      - A sweep of many caustics: examples/sweep.md
      - Transmission loss: examples/transmission-loss.md
      - An inverse problem: examples/inverse.md
  - Caustics:
      - Methods: methods.md
      - Complex rays: complex-rays.md
      - Accuracy and trust: accuracy.md
      - Points: points.md
      - The wave of a caustic: field.md
  - Sources:
      - Rays: rays.md
      - The wave of a source: wave.md
      - Measured media: media.md
      - Mirrors, seabeds and lenses: boundaries.md
  - Many solves:
      - Calibration: calibration.md
      - Sweeps: sweeps.md
      - GPUs and several devices: devices.md
      - Benchmarks: benchmarks.md
  - Files and commands:
      - Command line: command-line.md
      - Input files: files.md
      - Saved files: formats.md
  - Reference:
      - Interface: interface.md
      - Every public name: reference.md
      - The paper: paper.md
      - The smoother: smoother.md
  - Project:
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Changelog: changelog.md
