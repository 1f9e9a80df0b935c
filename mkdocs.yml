site_name: dolfinx_saddles
site_dir: build/site
# Plain files, so that the site opens without a server.
use_directory_urls: false
hooks: [docs/tools/pages.py]
watch: [README.md, demos, dolfinx_saddles]
exclude_docs: |
  tools/*.py
  __pycache__/
not_in_nav: demos/*
extra_css: [tools/style.css]

# index.md, reference.md and demos/ are made by the hook.
nav:
  - Home: index.md
  - Start:
      - Installation: installation.md
      - Which method?: methods.md
      - Gallery: gallery.md
  - Stating a problem:
      - Problems: problem.md
      - General energies: energies.md
      - Boxes: spectral.md
      - Meshes: meshes.md
  - Critical points:
      - Minimize: minimize.md
      - Minimax: minimax.md
      - Newton: newton.md
      - Search extension: search_extension.md
      - Landscapes: landscape.md
      - Transitions: transition.md
      - Continuation: continuation.md
      - Certificates: certificates.md
  - Flows:
      - SAV flows: sav.md
      - Controlled flows: linearized.md
  - Results:
      - Verification: verification.md
      - Pictures: pictures.md
      - Storage: storage.md
  - Look-up:
      - API: api.md
      - Reference: reference.md
      - Validation: validation.md
      - Performance: performance.md
      - Clusters: clusters.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  # It would be fetched from the network; Pygments colours the code instead.
  highlightjs: false
  navigation_depth: 3

markdown_extensions:
  - pymdownx.highlight: { noclasses: true, pygments_style: friendly }
  - pymdownx.superfences
  - toc: { permalink: "#" }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # The docstrings are read from the source, so the site builds without DOLFINx.
            allow_inspection: false
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            # The last are methods that only the package's own modules call.
            filters: ["!^_", "^__call__$", "!^(snapshot|restored|solutions|stations|functions)$"]
            heading_level: 3
            # The browser wraps the signatures.
            line_length: 1000
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
